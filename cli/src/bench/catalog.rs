//! The rows, the systems that run them and the targets they are held to.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// A workload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Row {
    Scan,
    Fill,
    Random,
    #[serde(rename = "random-8")]
    #[value(name = "random-8")]
    RandomThreaded,
    Gather,
    ResidentScan,
    ResidentRandom,
    Sort,
    HotAndScan,
    Loop,
    Update,
}

/// A way to reach the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum System {
    Anon,
    File,
    Mmap,
    MmapAdvised,
    MmapHuge,
    MmapPrefetch,
    MmapPlainPrefetch,
    Read,
    Direct,
    Device,
    Vec,
    Textbook,
}

/// The unit of a row's rate, which is per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Unit {
    Bytes,
    Accesses,
}

/// What a figure is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// The fastest of the mappings that are not told which pages come next.
    Mmap,
    /// The fastest of those that are told, exactly as pagetide is.
    HintedMmap,
    Device,
    Vec,
}

/// A figure that a target bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    SpeedOver(Peer),
    TimeOver(Peer),
    HotReadsWithoutIo,
    RereadPerPass,
}

/// How ambitious a target is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    MustReach,
    Goal,
}

/// A bound on a figure.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub level: Level,
    pub figure: Figure,
    pub bound: f64,
}

impl Row {
    pub fn targets(self) -> Vec<Target> {
        use Figure::{HotReadsWithoutIo, RereadPerPass, SpeedOver, TimeOver};
        let must = |figure, bound| Target { level: Level::MustReach, figure, bound };
        let goal = |figure, bound| Target { level: Level::Goal, figure, bound };
        let both = |figure, first, second| vec![must(figure, first), goal(figure, second)];
        let (mmap, device) = (SpeedOver(Peer::Mmap), SpeedOver(Peer::Device));
        match self {
            Self::Scan => vec![must(mmap, 0.85), goal(mmap, 1.1), goal(device, 0.95)],
            Self::Fill => both(device, 0.6, 0.9),
            Self::Random => both(mmap, 0.7, 1.1),
            Self::RandomThreaded | Self::Update => both(mmap, 0.6, 1.0),
            Self::Gather => vec![must(SpeedOver(Peer::HintedMmap), 1.1), goal(device, 0.9)],
            Self::ResidentScan | Self::ResidentRandom => both(SpeedOver(Peer::Vec), 0.95, 1.0),
            Self::Sort => both(TimeOver(Peer::Vec), 1.8, 1.15),
            Self::HotAndScan => both(HotReadsWithoutIo, 0.95, 0.999),
            Self::Loop => both(RereadPerPass, 0.5, 0.25),
        }
    }

    pub fn unit(self) -> Unit {
        match self {
            Self::Scan | Self::Fill | Self::ResidentScan | Self::Sort | Self::Loop => Unit::Bytes,
            _ => Unit::Accesses,
        }
    }

    pub fn only_reads(self) -> bool {
        !matches!(self, Self::Fill | Self::Sort | Self::Update)
    }

    /// Whether the row visits a sample of cold pages, timing each visit.
    pub fn samples_pages(self) -> bool {
        matches!(self, Self::Random | Self::RandomThreaded | Self::Gather | Self::Update)
    }

    pub fn is_resident(self) -> bool {
        matches!(self, Self::ResidentScan | Self::ResidentRandom)
    }
}

impl System {
    /// Whether this is one of pagetide's regions rather than a baseline.
    pub fn is_region(self) -> bool {
        matches!(self, Self::Anon | Self::File)
    }

    pub fn runs(self, row: Row) -> bool {
        let streams_or_samples = matches!(row, Row::Scan | Row::Fill) || row.samples_pages();
        match self {
            Self::Anon | Self::File | Self::Mmap => true,
            Self::MmapAdvised | Self::MmapHuge | Self::Read | Self::Device => streams_or_samples,
            Self::Direct => streams_or_samples && row != Row::Gather,
            Self::MmapPrefetch | Self::MmapPlainPrefetch => row == Row::Gather,
            Self::Vec => row.is_resident() || row == Row::Sort,
            Self::Textbook => matches!(row, Row::Scan | Row::Random | Row::RandomThreaded),
        }
    }

    /// Whether the verdicts of `row` need this system. Where no target names a peer, mmap supplies
    /// the checksum.
    pub fn is_peer_in(self, row: Row) -> bool {
        let mut peers = row.targets().into_iter().map(|target| target.figure.peer().unwrap_or(Peer::Mmap));
        peers.any(|peer| peer.includes(self))
    }
}

impl Peer {
    pub fn includes(self, system: System) -> bool {
        match self {
            Self::Mmap => matches!(system, System::Mmap | System::MmapAdvised | System::MmapHuge),
            Self::HintedMmap => matches!(system, System::MmapPrefetch | System::MmapPlainPrefetch),
            Self::Device => system == System::Device,
            Self::Vec => system == System::Vec,
        }
    }
}

impl Figure {
    pub fn peer(self) -> Option<Peer> {
        match self {
            Self::SpeedOver(peer) | Self::TimeOver(peer) => Some(peer),
            Self::HotReadsWithoutIo | Self::RereadPerPass => None,
        }
    }

    pub fn higher_is_better(self) -> bool {
        matches!(self, Self::SpeedOver(_) | Self::HotReadsWithoutIo)
    }

    /// The figure's name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::SpeedOver(_) => "speed_ratio",
            Self::TimeOver(_) => "time_ratio",
            Self::HotReadsWithoutIo => "hot_reads_without_io",
            Self::RereadPerPass => "reread_per_pass",
        }
    }
}

/// Writes a value as the command line spells it.
pub fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.pad(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}
