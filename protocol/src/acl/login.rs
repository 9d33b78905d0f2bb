//! Which user a client is.

use std::sync::Arc;

use super::{Acl, Denial, Selector, User};
use crate::dispatch::Command;

/// The default is that of the server's own work, which may do anything.
#[derive(Clone, Default)]
pub struct Login {
    user: Option<Arc<User>>,
    /// That of the users when `user` was looked up.
    version: u64,
    has_logged_in: bool,
    is_restricted: bool,
    /// Whether the user has been removed.
    is_void: bool,
}

impl Login {
    /// That of a new connection.
    pub fn fresh(acl: &Acl) -> Self {
        let (version, user) = (acl.version(), acl.default_user());
        Self::of(user.needs_no_login(), user, version)
    }

    /// `None` unless the password is right.
    pub fn by_password(acl: &Acl, name: &[u8], password: &[u8]) -> Option<Self> {
        let (version, user) = (acl.version(), acl.user(name));
        User::lets_in(user.as_deref(), password).then(|| user.map(|user| Self::of(true, user, version)))?
    }

    fn of(has_logged_in: bool, user: Arc<User>, version: u64) -> Self {
        let is_restricted = !(has_logged_in || user.needs_no_login()) || !user.may_do_anything();
        Self { user: Some(user), version, has_logged_in, is_restricted, is_void: false }
    }

    /// Takes in what has become of the user.
    #[inline]
    pub fn refresh(&mut self, acl: &Acl) {
        if self.version != acl.version() {
            self.look_up(acl);
        }
    }

    #[cold]
    fn look_up(&mut self, acl: &Acl) {
        self.version = acl.version();
        let Some(old) = &self.user else { return };
        match acl.user(&old.name).filter(|user| user.identity == old.identity) {
            Some(user) => *self = Self::of(self.has_logged_in, user, self.version),
            None => (self.is_restricted, self.is_void) = (true, true),
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.user.as_ref()
    }

    pub fn name(&self) -> &[u8] {
        self.user.as_ref().map_or(&[], |user| &user.name)
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// False if every request may run.
    #[inline]
    pub fn is_restricted(&self) -> bool {
        self.is_restricted
    }

    pub fn is_void(&self) -> bool {
        self.is_void
    }

    /// Whether the client has yet to log in.
    #[inline]
    pub fn is_guest(&self) -> bool {
        self.is_restricted && !self.has_logged_in && !self.user.as_ref().is_some_and(|user| user.needs_no_login())
    }

    #[inline]
    pub fn check(&self, command: &Command, args: &[&[u8]]) -> Result<(), Denial> {
        match &self.user {
            _ if self.is_void => Err(Denial::Command),
            Some(user) if self.is_restricted => user.check(command, args),
            _ => Ok(()),
        }
    }

    /// Whether one of the user's selectors passes `test`.
    pub fn has_selector(&self, test: impl FnMut(&Selector) -> bool) -> bool {
        !self.is_void && self.user.as_ref().is_none_or(|user| user.selectors.iter().any(test))
    }
}
