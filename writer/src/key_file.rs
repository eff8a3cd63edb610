//! The file that holds the writer's key.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use sidelight_ledger::Key;
use sidelight_protocol::{Preset, typed};

use crate::Error;

/// The bits of a mode that are for all users.
const OTHERS: u32 = 0o007;

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::KeyFile {
        path: path.to_owned(),
        cause: cause.to_string(),
    }
}

/// Loads a key in wallet import format. It never changes the file.
pub fn read_key(path: &Path, preset: Preset) -> Result<Key, Error> {
    let bytes = fs::read(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => unusable(
            path,
            "it does not exist; `sidelight writer keygen` makes it",
        ),
        ErrorKind::PermissionDenied => unusable(
            path,
            "this user may not read it; give it to the user that runs the node, with `chown`",
        ),
        _ => unusable(path, error),
    })?;
    let text = typed::saved(&bytes).map_err(|error| unusable(path, error))?;
    Key::parse(typed::pasted(&text), preset).map_err(|error| unusable(path, error))
}

/// A warning if every user may read the key. Its group may, as with a mounted secret.
pub fn key_exposure(path: &Path) -> Option<String> {
    let mode = fs::metadata(path).ok()?.mode();
    (mode & OTHERS != 0).then(|| {
        format!(
            "every user can read the key file {}; run `chmod o-rwx` on it, or mount it with mode 0440",
            path.display()
        )
    })
}

/// For the writer itself. It shuts other users out of a key that it owns. Another's key may be
/// readable only as it is, so that gets a warning.
pub fn guard_key(path: &Path) {
    let (Some(warning), Ok(file)) = (key_exposure(path), fs::metadata(path)) else {
        return;
    };
    let private = fs::Permissions::from_mode(file.mode() & !OTHERS);
    if file.uid() == rustix::process::geteuid().as_raw()
        && fs::set_permissions(path, private).is_ok()
    {
        tracing::warn!(
            "every user could read the key file {}; now only its owner and its group can",
            path.display()
        );
    } else {
        tracing::warn!("{warning}");
    }
}

/// Makes a random key, and saves it where only its owner can read it. Never replaces a file, since
/// the key in it may hold funds.
pub fn generate_key(path: &Path, preset: Preset) -> Result<Key, Error> {
    let key = loop {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| unusable(path, error))?;
        if let Some(key) = Key::from_secret(secret, preset) {
            break key;
        }
    };
    let folder = path
        .parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)
        .map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                unusable(path, "it exists already, and a key is never replaced")
            }
            _ => unusable(path, error),
        })?;
    writeln!(file, "{}", key.to_wif())?;
    file.sync_all()?;
    File::open(folder)?.sync_all()?;
    Ok(key)
}
