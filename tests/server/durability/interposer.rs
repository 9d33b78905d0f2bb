//! A library that `disk.rs` compiles, and has a test's own server preload. It delays or fails calls on data files.
//!
//! A call looks for its order in the folder `DISK_ORDERS`, in a file named as `sync.log` is: by the call and the extension
//! of the file that it is about. An order reads `hold OFFSET` or `fail OFFSET`, and concerns calls from that offset on.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::path::Path;
use std::time::Duration;
use std::{env, fs, mem, thread};

const RTLD_NEXT: *mut c_void = -1_isize as *mut c_void;
const EIO: c_int = 5;

unsafe extern "C" {
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
    safe fn __errno_location() -> *mut c_int;
}

/// False if the call is to fail.
fn may_go_on(call: &str, descriptor: c_int, offset: i64) -> bool {
    let file = fs::read_link(format!("/proc/self/fd/{descriptor}")).unwrap_or_default();
    let Some(orders) = env::var_os("DISK_ORDERS") else { return true };
    let path = Path::new(&orders).join(call).with_extension(file.extension().unwrap_or("folder".as_ref()));
    loop {
        let order = fs::read_to_string(&path).unwrap_or_default();
        let Some((verb, _)) = order.split_once(' ').filter(|(_, from)| from.parse().is_ok_and(|from: i64| offset >= from))
        else {
            return true;
        };
        let _ = fs::write(path.with_added_extension("met"), "");
        if verb == "fail" {
            // SAFETY: each thread has an `errno`.
            unsafe { *__errno_location() = EIO };
            return false;
        }
        thread::sleep(Duration::from_millis(2));
    }
}

macro_rules! interpose {
    ($name:ident($descriptor:ident $(, $argument:ident: $type:ty)*) -> $result:ty, $call:literal, $offset:expr) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name($descriptor: c_int $(, $argument: $type)*) -> $result {
            if !may_go_on($call, $descriptor, $offset) {
                return -1;
            }
            let name = CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()).unwrap();
            // SAFETY: the C library has a function of this name and type, and it gets the caller's own arguments.
            unsafe {
                let real: unsafe extern "C" fn(c_int $(, $type)*) -> $result = mem::transmute(dlsym(RTLD_NEXT, name.as_ptr()));
                real($descriptor $(, $argument)*)
            }
        }
    };
}

interpose!(fsync(descriptor) -> c_int, "sync", 0);
interpose!(fdatasync(descriptor) -> c_int, "sync", 0);
interpose!(pread64(descriptor, bytes: *mut c_void, len: usize, offset: i64) -> isize, "read", offset);
interpose!(pwrite64(descriptor, bytes: *const c_void, len: usize, offset: i64) -> isize, "write", offset);
