//! Tests of redis.conf, and of rewriting either format.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use almandine_protocol::Configuration;
use tempfile::TempDir;

use super::tests::{load, shown};
use super::*;
use crate::settings::LiveSettings;

struct Folder(TempDir);

impl Folder {
    fn with(files: &[(&str, &[u8])]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        for (name, content) in files {
            fs::create_dir_all(folder.path(name).parent().unwrap()).unwrap();
            fs::write(folder.path(name), content).unwrap();
        }
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Errors leave the folder out of paths.
    fn load(&self, name: &str, flags: &[&str]) -> Result<Settings, String> {
        let loaded = load(&[&[self.path(name).to_str().unwrap()], flags].concat(), &[]);
        loaded.map(|loaded| loaded.0).map_err(|error| error.to_string().replace(self.path("").to_str().unwrap(), ""))
    }

    fn rewrite(&self, name: &str, changes: &[(&str, &str)], users: &[&str]) -> Result<Vec<u8>, String> {
        let live = LiveSettings::new(self.load(name, &[]).unwrap(), Box::new(|_, _| Ok(())));
        live.change(&changes.iter().map(|&(name, value)| (name.into(), value.into())).collect::<Vec<_>>()).unwrap();
        let users: Vec<Vec<String>> = users.iter().map(|user| user.split(',').map(String::from).collect()).collect();
        live.rewrite(&users)?;
        let again = LiveSettings::new(self.load(name, &[]).unwrap(), Box::new(|_, _| Ok(())));
        assert_eq!((again.entries(), again.access().users), (live.entries(), users));
        Ok(fs::read(self.path(name)).unwrap())
    }
}

fn conf(content: impl AsRef<[u8]>) -> Result<Settings, String> {
    Folder::with(&[("redis.conf", content.as_ref())]).load("redis.conf", &[])
}

#[track_caller]
fn assert_same(got: Result<Vec<u8>, String>, due: &[u8]) {
    assert_eq!(got.unwrap().escape_ascii().to_string(), due.escape_ascii().to_string());
}

#[test]
fn a_redis_conf_is_read_as_people_save_it() {
    for ending in ["\n", "\r\n", "\r"] {
        let lines: [&[u8]; 6] = [
            b"\xef\xbb\xbf# Andr\xe9's \"file",
            b"  PORT\t7000  ",
            b"",
            b"MaxMemory 2GB",
            b"appendonly \"YES\"",
            br#"requirepass "a #b\x41\"""#,
        ];
        let settings = conf(lines.join(ending.as_bytes())).unwrap();
        assert_eq!((settings.port, settings.maxmemory, settings.appendonly), (7000, 2 << 30, true));
        assert_eq!(settings.requirepass, "a #bA\"");
    }
}

#[test]
fn a_later_line_wins_unless_lines_add_up() {
    let settings = conf(
        "bind 127.0.0.2\nbind 127.0.0.3 -::1\nsave 1 1\nsave \"\"\nsave 900 1\nsave \"300 10\"\n\
         client-output-buffer-limit normal 1 2 3\nclient-output-buffer-limit slave 4 5 6\n\
         loadmodule \"/a b/one.so\" data.so\nloadmodule two\nuser ann on \">a b\" ~*\nUSER bob off",
    )
    .unwrap();
    assert_eq!([shown(&settings, "bind"), shown(&settings, "save")], ["127.0.0.3 -::1", "900 1 300 10"]);
    assert!(shown(&settings, "client-output-buffer-limit").starts_with("normal 1 2 3 slave 4 5 6 pubsub 33554432"));
    assert_eq!(settings.loadmodule, [&["/a b/one.so", "data.so"][..], &["two"]]);
    assert_eq!(settings.users, [&["ann", "on", ">a b", "~*"][..], &["bob", "off"]]);
    assert_eq!(conf("save 1 1\nsave ''").unwrap().save, []);
}

#[test]
fn users_come_from_flags_and_toml_too() {
    let users = [&["ann", "on", ">a b", "-@all"][..], &["bob", "off"]];
    let flags = ["--user", "ann", "on", ">a b", "-@all", "--user", "bob off"];
    assert_eq!(load(&flags, &[]).unwrap().0.users, users);
    assert_eq!(conf("user = [\"ann on '>a b' -@all\", 'bob off']").unwrap().users, users);
}

#[test]
fn includes_are_read_in_place_and_globs_in_order() {
    let folder = Folder::with(&[
        ("main.conf", b"port 1\nthreads 1\ninclude conf.d/*.conf\ninclude none/*\nthreads 4\n"),
        ("conf.d/20.conf", b"port 3\nthreads 3"),
        ("conf.d/10.conf", b"port 2\nmaxclients 2\ninclude ../leaf"),
        ("conf.d/.hidden.conf", b"nonsense"),
        ("leaf", b"timeout 5"),
        ("cycle.conf", b"include loop*"),
        ("loop", b"\ninclude cycle.conf"),
        ("broken.conf", b"include absent"),
    ]);
    let settings = folder.load("main.conf", &[]).unwrap();
    assert_eq!((settings.port, settings.threads, settings.maxclients, settings.timeout), (3, 4, 2, 5));
    assert!(
        folder.load("cycle.conf", &[]).unwrap_err().contains("cycle.conf in loop, line 2: that file is being read")
    );
    assert!(folder.load("broken.conf", &[]).unwrap_err().contains("absent in broken.conf, line 1: No such file"));
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (line, cause) in [
        ("maxmemroy 1gb", "unknown setting \"maxmemroy\" in redis.conf, line 2\nhelp:  did you mean \"maxmemory\"?"),
        ("port 7 # mine", "port in redis.conf, line 2 has 3 values"),
        ("maxmemory 1.5gb", "cannot use \"1.5gb\" for maxmemory in redis.conf, line 2: argument must be a memory"),
        ("save 900\nsave 1", "for save in redis.conf, line 2: Invalid save"),
        ("dir \"a", "redis.conf, line 2: a quote is not closed"),
        ("rename-command FLUSHALL \"\"", "rename-command in redis.conf, line 2: commands cannot be renamed"),
        ("import-mode yes", "cannot be paused"),
        ("tls-ciphers HIGH", "the ciphers cannot be chosen"),
        ("tls-protocols \"TLSv1.1 TLSv1.2\"", "TLSv1.2, TLSv1.3"),
        ("maxmemory-clients 5%", "no limit of their own"),
        ("databases 32", "only 16"),
        ("dbfilename ../x", "not a path"),
    ] {
        let error = conf(format!("hz 10\n{line}")).unwrap_err();
        assert!(error.contains(cause), "{line}: {error}");
    }
    conf("cluster-enabled NO\nreplicaof no one\nmin-replicas-to-write 0\ntls-ciphers ''\nmaxmemory-clients 0").unwrap();
}

#[test]
fn no_password_is_shown() {
    let files = [
        "requirepass hunter2 x",
        "requirepass \"hunter2",
        "requirepass=hunter2",
        "requirepass: hunter2",
        "port 1\nrequirepass=hunter2",
        "requirepas hunter2",
        "port 1\nhunter2",
        "user ann on\n>hunter2 ~*",
        "masterauth a hunter2",
        "tls-key-file-pass hunter2",
        "rename-command CONFIG hunter2",
        "object-store https://ann:hunter2@localhost/bucket",
        "requirepass = \"hunter2",
        "requirepass = ['hunter2']",
        "user = 'ann \">hunter2'",
    ];
    let flags: [&[&str]; 5] = [
        &["--requirepass", "a", "hunter2"],
        &["--requirepass=a", "hunter2"],
        &["--requirepas=hunter2"],
        &["--requirepas", "hunter2"],
        &["--user", "ann '>hunter2"],
    ];
    let errors = flags.map(|flags| load(flags, &[]).unwrap_err().to_string());
    for error in files.map(|file| conf(file).unwrap_err()).iter().chain(&errors) {
        assert!(!error.contains("hunter2"), "{error}");
    }
    for password in ["-hunter2", "--hunter2"] {
        assert_eq!(load(&["--requirepass", password], &[]).unwrap().0.requirepass, password);
    }
    let listing = conf("requirepass hunter2\nmasterauth hunter2\nuser ann >hunter2\nport 7").unwrap().listing();
    assert!(!listing.contains("hunter2") && listing.contains("# requirepass is set"), "{listing}");
    assert_eq!(conf(listing).unwrap().port, 7);
}

#[test]
fn a_rewrite_touches_only_what_has_changed() {
    let old = b"\xef\xbb\xbf# Andr\xe9\r\nMaxMemory 1K\r\nsave 1 1\r\n# two\r\nsave 2 2\r\nlua-time-limit 5\r\nuser old\r\n  port  7";
    let folder = Folder::with(&[("real", old)]);
    fs::set_permissions(folder.path("real"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("real", folder.path("link")).unwrap();
    assert_same(folder.rewrite("link", &[("maxmemory", "1000")], &["old"]), old);

    let changes = [("save", "9 9"), ("busy-reply-threshold", "6"), ("requirepass", "a\"\nport 1"), ("hz", "1024")];
    assert_same(
        folder.rewrite("link", &changes, &["ann,on,~a b", "bob"]),
        b"\xef\xbb\xbf# Andr\xe9\r\nMaxMemory 1K\r\n# two\r\nsave 9 9\r\nlua-time-limit 6\r\nuser ann on \"~a b\"\r\nuser bob\r\n  \
          port  7\r\nrequirepass \"a\\\"\\x0aport 1\"\r\nhz 1024\r\n",
    );
    assert!(folder.path("link").is_symlink());
    assert_eq!(fs::metadata(folder.path("real")).unwrap().permissions().mode() & 0o7777, 0o640);
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 2);
}

#[test]
fn a_rewrite_overrides_an_included_file_or_says_that_it_cannot() {
    let folder =
        Folder::with(&[("main", b"timeout 1\ninclude other\n"), ("other", b"timeout 2\nsave 1 1\nuser ann on\n")]);
    assert!(folder.rewrite("main", &[], &[]).unwrap_err().contains("cannot be made to give user its value"));
    assert_same(
        folder.rewrite("main", &[("timeout", "1"), ("save", "5 5")], &["ann,off"]),
        b"include other\nsave \"\"\nsave 5 5\nuser ann off\ntimeout 1\n",
    );
}

#[test]
fn a_rewrite_of_toml_keeps_its_comments_and_order() {
    let folder = Folder::with(&[("a.toml", b"# top\r\ntimeout  =  1  # why\r\n\r\n# next\r\nmaxmemory = '1k'\r\n")]);
    assert_same(
        folder.rewrite("a.toml", &[("timeout", "2"), ("memory", "3mb"), ("requirepass", "12")], &["ann,on"]),
        b"# top\r\ntimeout  =  2  # why\r\n\r\n# next\r\nmaxmemory = '1k'\r\n\
          memory = \"3mb\"\r\nrequirepass = \"12\"\r\nuser = [\"ann on\"]\r\n",
    );
}

#[test]
fn a_rewrite_writes_the_flags_and_leaves_a_broken_file_alone() {
    let folder = Folder::with(&[("redis.conf", b"port 1\n")]);
    let dir = folder.path("").canonicalize().unwrap();
    let settings = folder.load("redis.conf", &["--port", "2", "--dir", dir.to_str().unwrap()]).unwrap();
    let live = LiveSettings::new(settings, Box::new(|_, _| Ok(())));
    fs::write(folder.path("redis.conf"), "prot 1").unwrap();
    assert!(live.rewrite(&[]).unwrap_err().starts_with("Rewriting config file: unknown setting"));
    assert_eq!(fs::read(folder.path("redis.conf")).unwrap(), b"prot 1");

    fs::remove_file(folder.path("redis.conf")).unwrap();
    live.rewrite(&[]).unwrap();
    assert_eq!(fs::read_to_string(folder.path("redis.conf")).unwrap(), format!("port 2\ndir {}\n", dir.display()));
    let without = LiveSettings::new(load(&[], &[]).unwrap().0, Box::new(|_, _| Ok(())));
    assert_eq!(without.rewrite(&[]).unwrap_err(), "The server is running without a config file");
}
