//! The file that holds the writer's key.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use sidelight_ledger::Key;
use sidelight_protocol::{Preset, typed};

use crate::Error;

fn unusable(path: &Path, cause: impl ToString) -> Error {
    Error::KeyFile {
        path: path.to_owned(),
        cause: cause.to_string(),
    }
}

/// Loads a key in wallet import format. A file that others could read is made private first, with a
/// warning.
pub fn read_key(path: &Path, preset: Preset) -> Result<Key, Error> {
    let bytes = fs::read(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound => unusable(
            path,
            "it does not exist; `sidelight writer keygen` makes it",
        ),
        _ => unusable(path, error),
    })?;
    let text = typed::saved(&bytes).map_err(|error| unusable(path, error))?;
    let key = Key::parse(typed::pasted(&text), preset).map_err(|error| unusable(path, error))?;
    let is_open_to_others = fs::metadata(path)?.permissions().mode() & 0o077 != 0;
    if is_open_to_others {
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).map_err(|_| {
            unusable(
                path,
                "other users can read it; make it private with `chmod 600`",
            )
        })?;
        tracing::warn!(
            "other users could read the key file {}; it is now private to its owner",
            path.display()
        );
    }
    Ok(key)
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
