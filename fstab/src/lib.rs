//! Android's fstab and boot parameters: parsing, transforms and lints, with no I/O.
