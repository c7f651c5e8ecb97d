//! Running cases side by side, and knowing that a thread is blocked.

use super::until;
use std::path::{Path, PathBuf};
use std::thread::{Scope, ScopedJoinHandle};

/// Runs the cases at once, since they mostly wait.
pub fn each<T: Send>(cases: impl IntoIterator<Item = T>, test: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            let test = &test;
            scope.spawn(move || test(case));
        }
    });
}

/// The file that shows this thread's state, where the system has one.
pub fn this_thread() -> PathBuf {
    std::fs::canonicalize("/proc/thread-self").unwrap_or_default().join("status")
}

/// Waits until a thread has slept through several looks. Where that cannot be seen, it is a pause.
pub fn until_blocked(thread: &Path) {
    let (mut last, mut looks) = (String::new(), 0);
    until(|| {
        let status = std::fs::read_to_string(thread).unwrap_or_else(|_| "State:\tS".to_owned());
        let own = |line: &&str| line.starts_with("State") || line.starts_with("voluntary");
        let now: String = status.lines().filter(own).collect();
        looks = if now == last && now.starts_with("State:\tS") { looks + 1 } else { 0 };
        last = now;
        looks == 20
    });
}

/// Starts a call, and returns once it waits.
pub fn spawn_blocked<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    call: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let (sender, thread) = std::sync::mpsc::channel();
    let handle = scope.spawn(move || {
        sender.send(this_thread()).unwrap();
        call()
    });
    until_blocked(&thread.recv().unwrap());
    assert!(!handle.is_finished(), "the call did not wait");
    handle
}
