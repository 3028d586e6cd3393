//! What PID 1 needs from C: its entry point, signals, and a reboot with a target.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};

#[cfg_attr(not(test), unsafe(no_mangle))]
#[cfg_attr(test, allow(dead_code))]
extern "C" fn main() -> c_int {
    crate::run()
}

/// Calls `handler` for each signal that a crash raises.
pub fn on_crash(handler: extern "C" fn(c_int)) {
    for signal in [
        libc::SIGABRT,
        libc::SIGBUS,
        libc::SIGFPE,
        libc::SIGILL,
        libc::SIGSEGV,
        libc::SIGSYS,
        libc::SIGTRAP,
    ] {
        // SAFETY: `handler` has the signature of a signal handler. It never returns into the interrupted code.
        unsafe { libc::signal(signal, handler as libc::sighandler_t) };
    }
}

/// Has `handler` called after `seconds`, whatever the process is then stuck in.
pub fn after(seconds: u32, handler: extern "C" fn(c_int)) {
    // SAFETY: as in `on_crash`; `alarm` touches no memory.
    unsafe {
        libc::signal(libc::SIGALRM, handler as libc::sighandler_t);
        libc::alarm(seconds);
    }
}

/// Returns only if the kernel refuses. rustix's `reboot` cannot pass a target.
pub fn restart(target: &CStr) {
    // SAFETY: RESTART2 reads a string through its last argument, which `target` keeps valid and terminated.
    unsafe {
        libc::syscall(
            libc::SYS_reboot,
            libc::LINUX_REBOOT_MAGIC1,
            libc::LINUX_REBOOT_MAGIC2,
            libc::LINUX_REBOOT_CMD_RESTART2,
            target.as_ptr(),
        )
    };
}
