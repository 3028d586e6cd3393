//! The init with a bug in place of its boot flow, for the scenario that tests the fatal path.
#![no_main]
#![allow(dead_code)]

#[path = "../src/early.rs"]
mod early;
#[path = "../src/entry.rs"]
mod entry;
#[path = "../src/fatal.rs"]
mod fatal;

use fs_mgr::kernel::{Kernel, KernelLogger};

fn run() -> i32 {
    if !rustix::process::getpid().is_init() {
        return 2;
    }
    let _ = log::set_logger(&KernelLogger).map(|()| log::set_max_level(log::LevelFilter::Info));
    fatal::catch_crashes();
    let _ = early::set_up(&Kernel::default());
    let _ = std::thread::spawn(|| panic!("a bug on a second thread")).join();
    0
}
