//! Keeps signals from ending the program at a moment when that would leave a file broken.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};
use signal_hook::{flag, low_level};

/// A write past `ulimit -f` then fails with an error, which can be reported.
pub fn survive_file_size_limit() {
    let _ = flag::register(SIGXFSZ, Arc::default());
}

/// Runs a command's last change. An interrupt that comes meanwhile ends the program only afterwards.
pub fn uninterrupted<T>(change: impl FnOnce() -> T) -> io::Result<T> {
    let received = Arc::new(AtomicUsize::new(0));
    let signals = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
    let ignored = ignored_signals().unwrap_or(0);
    for (place, signal) in (1..).zip(signals).filter(|(_, signal)| ignored >> (signal - 1) & 1 == 0)
    {
        flag::register_usize(signal, received.clone(), place)?;
    }
    let result = change();
    if let Some(index) = received.load(Ordering::SeqCst).checked_sub(1) {
        low_level::emulate_default_handler(signals[index])?;
    }
    Ok(result)
}

/// A bit for each signal that the caller has had ignored, as `nohup` does.
fn ignored_signals() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("SigIgn:"))?.trim(), 16)
        .ok()
}
