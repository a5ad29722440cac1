//! The keyed tags that show whether a unit has changed.
//!
//! The fast checksums will not do here: some swaps of two words escape them once in 2^33 tries.

use aegis::aegis128l::Aegis128LMac;
use aegis::aegis128x2::Aegis128X2Mac;

use crate::sys::sched;

/// What is known of a unit's copy in the store or the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stored {
    Zeros,
    /// The first bytes come with the tag, as they show most rewritten units without a pass over them.
    Fingerprint {
        tag: [u8; 16],
        head: [u8; 4],
    },
    /// Nothing that a comparison could vouch for.
    Unknown,
}

#[derive(Clone)]
pub struct Fingerprinter {
    key: [u8; 16],
    is_wide: bool,
}

/// A tag in the making.
#[allow(clippy::large_enum_variant, reason = "it lives on the stack for one unit")]
pub enum Mac {
    Wide(Aegis128X2Mac<16>),
    Narrow(Aegis128LMac<16>),
}

impl Fingerprinter {
    pub fn new(key: [u8; 16]) -> Self {
        Self { key, is_wide: wide_aes_works() }
    }

    pub fn begin(&self) -> Mac {
        sched::slow("a fingerprint");
        if self.is_wide {
            Mac::Wide(Aegis128X2Mac::new(&self.key))
        } else {
            Mac::Narrow(Aegis128LMac::new(&self.key))
        }
    }
}

impl Mac {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Wide(mac) => mac.update(bytes),
            Self::Narrow(mac) => mac.update(bytes),
        }
    }

    pub fn finalize(self) -> [u8; 16] {
        match self {
            Self::Wide(mac) => mac.finalize(),
            Self::Narrow(mac) => mac.finalize(),
        }
    }
}

/// Tries the specification's test vector. QEMU 7.2 emulates the upper half of 256-bit AES wrongly, and two
/// equal changes to a unit then cancel out.
fn wide_aes_works() -> bool {
    const KEY: u128 = 0x1001 << 112;
    const NONCE: u128 = 0x10_0002 << 104;
    const TAG: u128 = 0x6873_ee34_e6b5_c591_43b6_d35c_5e4f_2c6e;
    let mut mac = Aegis128X2Mac::<16>::new_with_nonce(&KEY.to_be_bytes(), &NONCE.to_be_bytes());
    mac.update(&std::array::from_fn::<u8, 35, _>(|index| index as u8));
    mac.finalize() == TAG.to_be_bytes()
}

#[cfg(test)]
mod tests {
    /// Otherwise a slip in the vector would only make every pager slower.
    #[test]
    fn a_real_processor_gets_the_fast_tag() {
        assert!(super::wide_aes_works());
    }
}
