//! Locking between threads.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A poisoned lock means that a caller's callback panicked. That panic is already on its way out,
/// and none of the data behind these locks is left half-changed by it.
pub(crate) fn locked<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
