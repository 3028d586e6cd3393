//! Runs independent steps side by side, and in turn where a thread cannot be had.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

const STACK_SIZE: usize = 1 << 20;

/// Runs `work` on up to `threads` threads, this one among them. Not generic, so its code is in the init once.
fn together(threads: usize, work: &(dyn Fn() + Sync)) {
    thread::scope(|scope| {
        for _ in 1..threads {
            // The work that a refused thread would have done falls to the others.
            let _ = thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, work);
        }
        work();
    });
}

/// Runs each of `count` steps once, starting them in order.
pub(crate) fn each(threads: usize, count: usize, step: &(dyn Fn(usize) + Sync)) {
    let next = AtomicUsize::new(0);
    together(threads.min(count), &|| {
        std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed))
            .take_while(|index| *index < count)
            .for_each(step);
    });
}

/// Locks `mutex` even after a panic elsewhere: what it guards here is only ever added to.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
