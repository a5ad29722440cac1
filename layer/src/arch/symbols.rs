//! Ways to name and define symbols that Rust lacks.

/// The entry in our global offset table for a symbol.
macro_rules! entry_of {
    ($symbol:literal) => {{
        let entry: *mut usize;
        // SAFETY: this only computes an address.
        unsafe {
            std::arch::asm!(concat!("lea {}, [rip + ", $symbol, "@GOTPCREL]"), out(reg) entry, options(nomem, nostack))
        };
        entry
    }};
}

/// Defines a function that gives the address of a symbol, or zero if no object of the program has it.
macro_rules! weak {
    ($($function:ident: $symbol:literal,)*) => {$(
        #[unsafe(naked)]
        extern "C" fn $function() -> usize {
            std::arch::naked_asm!(concat!(".weak ", $symbol), concat!("mov rax, [rip + ", $symbol, "@GOTPCREL]; ret"))
        }
    )*};
}

/// Gives a function C names that only this library sees.
macro_rules! hidden_names {
    ($function:ident: $($name:ident)*) => {
        std::arch::global_asm!(
            concat!(".pushsection .text.private.", stringify!($function), ",\"ax\",@progbits"),
            $(concat!(".globl ", stringify!($name), "; .hidden ", stringify!($name), "; ", stringify!($name), ":"),)*
            "jmp {}",
            ".popsection",
            sym $function,
        );
    };
}

pub(crate) use {entry_of, hidden_names, weak};
