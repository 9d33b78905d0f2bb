//! The file with the process id.

use std::fs;
use std::path::PathBuf;

/// Its file is removed on drop, unless another server has written to it since.
pub struct PidFile(PathBuf);

fn own_line() -> String {
    format!("{}\n", std::process::id())
}

impl PidFile {
    /// A failure is only a warning, as in Redis, whose stock settings name a place that only root can write to.
    pub fn write(path: PathBuf) -> Self {
        if let Err(error) = fs::write(&path, own_line()) {
            tracing::warn!("cannot write the process id to {}: {error}", path.display());
        }
        Self(path)
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if self.0.is_file()
            && fs::read_to_string(&self.0).is_ok_and(|line| line == own_line())
            && let Err(error) = fs::remove_file(&self.0)
        {
            tracing::warn!("cannot remove {}: {error}", self.0.display());
        }
    }
}
