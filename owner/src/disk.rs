//! Private files and folders that are whole and on the disk once they have a name.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use sidelight_protocol::typed;
use tempfile::NamedTempFile;

const MAX_FILE_BYTES: u64 = 64 << 10;

/// Reads JSON in any encoding that an editor saves. An error is the cause in words.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(format!("it is larger than {} KiB", MAX_FILE_BYTES >> 10));
    }
    let text = typed::saved(&bytes).map_err(|error| error.to_string())?;
    serde_json::from_str(&text).map_err(|error| {
        if error.is_data() {
            error.to_string()
        } else {
            format!("it is not JSON: {error}")
        }
    })
}

/// What a folder holds, in order of name. One that does not exist holds nothing.
pub(crate) fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let listing = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        listing => listing?,
    };
    let mut paths = listing
        .map(|entry| Ok(entry?.path()))
        .collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// Makes a folder and those above it, with mode 0700 where they are new. `path` is absolute.
pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    create_folder(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync(parent)
}

/// Writes a file with mode 0600, and fails if one of that name exists.
pub(crate) fn create_file(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(folder)?;
    writeln!(file, "{text}")?;
    file.as_file().sync_all()?;
    file.persist_noclobber(folder.join(name))?;
    sync(folder)
}

/// Puts a folder's names on the disk.
pub(crate) fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}
