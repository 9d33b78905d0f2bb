//! A value that pins borrow, and that can be replaced under them.
#![allow(unsafe_code)]

use std::ptr;

use super::{Epochs, Pin};
use crate::sync::{AtomicPtr, Ordering};

/// A value together with the epochs that guard it.
pub struct Protected<T: Send + Sync + 'static> {
    epochs: Epochs,
    /// A leaked box. Swapped with Release, read with Acquire.
    current: AtomicPtr<T>,
}

impl<T: Send + Sync + 'static> Protected<T> {
    pub fn new(value: T) -> Self {
        Self { epochs: Epochs::default(), current: AtomicPtr::new(Box::into_raw(Box::new(value))) }
    }

    #[inline]
    pub fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    #[inline]
    pub fn get<'p>(&'p self, pin: &'p Pin<'_>) -> &'p T {
        debug_assert!(ptr::eq(pin.epochs, &self.epochs));
        // SAFETY: a value is freed by `drop`, which the borrow of `self` prevents, or after the pins that overlap its
        // `replace` have ended. A store has one `Epochs`, so `pin` is among those.
        unsafe { &*self.current.load(Ordering::Acquire) }
    }

    pub fn replace(&self, pin: &Pin<'_>, value: T) {
        assert!(ptr::eq(pin.epochs, &self.epochs));
        pin.retire(Leaked(self.current.swap(Box::into_raw(Box::new(value)), Ordering::AcqRel)));
    }
}

impl<T: Send + Sync + 'static> Drop for Protected<T> {
    fn drop(&mut self) {
        drop(Leaked(self.current.load(Ordering::Acquire)));
    }
}

/// Owns a value that pins may still borrow. A `Box` would claim that nobody does.
struct Leaked<T>(*mut T);

// SAFETY: it owns the value, which is `Send`.
unsafe impl<T: Send> Send for Leaked<T> {}

impl<T> Drop for Leaked<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer came from `Box::into_raw` and has left `current`, and the last borrow has ended.
        drop(unsafe { Box::from_raw(self.0) });
    }
}
