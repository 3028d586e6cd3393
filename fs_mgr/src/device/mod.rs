//! The other half of fs_mgr: what a running device does to its partitions. Needs the feature `device`.

pub mod package;
