//! Android's first-stage init: PID 1 of the boot ramdisk.
fn main() {}
