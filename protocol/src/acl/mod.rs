//! Access control: the users, and what each may run on which keys and channels.
//!
//! A [`User`] never changes. A change replaces it and raises the version, and each session looks at that before its next request.

mod denials;
mod file;
mod login;
mod selector;
mod user;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, RwLock};

pub use denials::{Context, Denials, Entry};
pub use login::Login;
pub use selector::{Denial, Selector, category_named, category_names};
pub use user::{BadRule, User, is_fit_name};

use crate::AccessSettings;
use crate::dispatch::Table;
use crate::hub::{lock, read, write};

pub const DEFAULT_USER: &[u8] = b"default";

type Users = BTreeMap<Box<[u8]>, Arc<User>>;

pub struct Acl {
    users: RwLock<Users>,
    version: AtomicU64,
    /// Locked before `users`, for the whole of a change.
    settings: Mutex<AccessSettings>,
    pub denials: Denials,
}

impl AccessSettings {
    /// Reads the users as a server with no module would, and keeps nothing.
    pub fn check(&self) -> Result<(), String> {
        file::users_of(self, &Table::new()).map(drop)
    }
}

impl Acl {
    /// Has only the default user, until [`load`](Self::load).
    pub fn new(settings: AccessSettings, table: &Table) -> Self {
        let users = Users::from([(DEFAULT_USER.into(), Arc::new(User::default_with(&settings.password, table)))]);
        let denials = Denials::new(settings.log_len);
        Self { users: users.into(), version: AtomicU64::new(1), settings: settings.into(), denials }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        read(&self.users).get(name).cloned()
    }

    pub fn default_user(&self) -> Arc<User> {
        self.user(DEFAULT_USER).expect("it cannot be removed")
    }

    /// In order of name.
    pub fn users(&self) -> Vec<Arc<User>> {
        read(&self.users).values().cloned().collect()
    }

    fn change<T>(&self, change: impl FnOnce(&mut Users) -> T) -> T {
        let mut users = write(&self.users);
        self.version.fetch_add(1, Ordering::AcqRel);
        change(&mut users)
    }

    fn put(&self, user: User) {
        self.change(|users| users.insert(user.name.clone(), Arc::new(user)));
    }

    /// After CONFIG SET. If that `names_password`, it replaces whatever passwords the default user has.
    pub fn configure(&self, next: AccessSettings, names_password: bool) {
        let mut settings = lock(&self.settings);
        if names_password {
            self.put(User::clone(&self.default_user()).with_only_password(&next.password));
        }
        self.denials.set_len(next.log_len);
        *settings = next;
    }

    /// Applies all of the rules to a user, who may be new, or none.
    pub fn set_user(&self, name: &[u8], rules: &[&[u8]], table: &Table) -> Result<(), BadRule> {
        let settings = lock(&self.settings);
        let all_channels = settings.grants_all_channels;
        let user = self.user(name).map_or_else(|| User::new(name, all_channels), |user| User::clone(&user));
        self.put(user.with_rules(rules, all_channels, table)?);
        Ok(())
    }

    /// Returns how many of them there were.
    pub fn remove(&self, names: &[&[u8]]) -> usize {
        let _changing = lock(&self.settings);
        self.change(|users| names.iter().filter(|&&name| name != DEFAULT_USER && users.remove(name).is_some()).count())
    }

    pub fn has_file(&self) -> bool {
        lock(&self.settings).file.is_some()
    }

    /// Replaces all users by those of the file, or of the settings. A default user that is not among them, or needs no password,
    /// has `requirepass`.
    pub fn load(&self, table: &Table) -> Result<(), String> {
        let settings = lock(&self.settings);
        let mut loaded = file::users_of(&settings, table)?;
        let default =
            loaded.entry(DEFAULT_USER.into()).or_insert_with(|| User::default_with(&settings.password, table));
        if default.needs_no_login() && !settings.password.is_empty() {
            tracing::warn!("the default user has requirepass as its password, though its rules say nopass");
            *default = default.clone().with_only_password(&settings.password);
        }
        self.change(|users| {
            let successor = |(name, user): (Box<[u8]>, User)| {
                let user = Arc::new(user.succeeding(users.get(&name).map(Arc::as_ref)));
                (name, user)
            };
            *users = loaded.into_iter().map(successor).collect();
        });
        Ok(())
    }

    pub fn save(&self) -> Result<(), String> {
        let settings = lock(&self.settings);
        let path = settings.file.as_ref().ok_or("there is no aclfile")?;
        file::write(path, &self.users()).map_err(|error| format!("cannot write {}: {error}", path.display()))
    }

    /// The `user` lines that a file of settings needs, to give the users that there are.
    pub fn lines(&self, table: &Table) -> Result<Vec<Vec<String>>, String> {
        let settings = lock(&self.settings);
        let implied = User::default_with(&settings.password, table).line();
        let lines = self.users().into_iter().map(|user| user.line());
        let words = |line: Vec<u8>| {
            let line = String::from_utf8(line).map_err(|_| "A user's name or pattern is not UTF-8. Use an aclfile")?;
            Ok(line.split(' ').skip(1).map(String::from).collect())
        };
        lines.filter(|line| settings.file.is_none() && *line != implied).map(words).collect()
    }
}
