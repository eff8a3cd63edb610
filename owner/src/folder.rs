//! The key folder, which `docs/dids.md` describes. Files are only ever added to it.

use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use sidelight_jwk::SecretKey;
use sidelight_protocol::Suffix;

use crate::key::commitment;
use crate::record::Record;
use crate::{Error, disk};

const FORMAT: u64 = 1;
const LABEL: &str = "sidelight-keys.json";

/// A folder that need not exist yet.
#[derive(Clone, Debug)]
pub(crate) struct KeyFolder {
    pub root: PathBuf,
}

/// What a search for a key met.
#[derive(Default)]
pub(crate) struct Search {
    pub key: Option<SecretKey>,
    /// Each file that could not be used, with the cause.
    pub faults: Vec<String>,
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    disk::entries(folder).map_err(|error| Error::file(folder, error))
}

fn file_name(path: &Path) -> &str {
    let name = path.file_name().and_then(|name| name.to_str());
    name.unwrap_or_default()
}

fn record_number(path: &Path) -> Option<u32> {
    let number = file_name(path).strip_prefix("request-")?;
    number.strip_suffix(".json")?.parse().ok()
}

fn read_record(path: &Path, suffix: Suffix) -> Result<Record, String> {
    let record: Record = disk::read_json(path)?;
    if !record.is_sound(suffix) {
        return Err("its request has been altered".into());
    }
    Ok(record)
}

fn read_key(path: &Path) -> Result<SecretKey, String> {
    SecretKey::from_jwk(&disk::read_json(path)?)
}

/// Some file systems have no modes. [`KeyFolder::exposure`] tells of those.
fn make_private(folder: &Path) {
    if let Ok(mode) = fs::metadata(folder).map(|folder| folder.permissions().mode()) {
        _ = fs::set_permissions(folder, Permissions::from_mode(mode & 0o700));
    }
}

impl KeyFolder {
    /// Refuses a folder of a newer format.
    pub fn open(root: &Path) -> Result<KeyFolder, Error> {
        let root = std::path::absolute(root).map_err(|error| Error::file(root, error))?;
        let label = root.join(LABEL);
        if !label.exists() {
            return Ok(KeyFolder { root });
        }
        let damaged = |cause: &str| {
            let fix = format!(
                "for this release it must hold {}",
                json!({"format": FORMAT})
            );
            Error::file(&label, format!("{cause}; {fix}"))
        };
        let content: Value = disk::read_json(&label).map_err(|cause| damaged(&cause))?;
        match content["format"].as_u64() {
            Some(FORMAT) => Ok(KeyFolder { root }),
            Some(newer) if newer > FORMAT => Err(Error::file(
                &root,
                format!("it is in format {newer}, and this release reads {FORMAT}; upgrade"),
            )),
            _ => Err(damaged("it names no format")),
        }
    }

    /// The folder of one DID.
    pub fn of(&self, suffix: Suffix) -> PathBuf {
        self.root.join(suffix.to_string())
    }

    pub fn suffixes(&self) -> Result<Vec<Suffix>, Error> {
        let paths = entries(&self.root)?;
        let suffixes = paths.iter().map(|path| Suffix::parse(file_name(path)));
        Ok(suffixes.flatten().collect())
    }

    fn create(&self, suffix: Suffix) -> Result<PathBuf, Error> {
        let failed = |error| Error::file(&self.root, error);
        disk::create_folder(&self.root).map_err(failed)?;
        // A folder that holds other things keeps the mode that its owner gave it.
        if entries(&self.root)?.is_empty() {
            make_private(&self.root);
        }
        if !self.root.join(LABEL).exists() {
            match disk::create_file(&self.root, LABEL, &json!({"format": FORMAT}).to_string()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                written => written.map_err(failed)?,
            }
        }
        let folder = self.of(suffix);
        disk::create_folder(&folder).map_err(|error| Error::file(&folder, error))?;
        make_private(&folder);
        // Another process may have made it, and died before its name was on the disk.
        disk::sync(&self.root).map_err(failed)?;
        Ok(folder)
    }

    /// Waits until no other process is adding to the DID's folder, and keeps them out until the
    /// result is dropped.
    pub fn lock(&self, suffix: Suffix) -> Result<File, Error> {
        let path = self.create(suffix)?.join("lock");
        let failed = |error| Error::file(&path, error);
        let mut options = File::options();
        let file = options.create(true).append(true).mode(0o600).open(&path);
        let file = file.map_err(failed)?;
        file.lock().map_err(failed)?;
        Ok(file)
    }

    /// A warning, if other users can enter the DID's folder.
    pub fn exposure(&self, suffix: Suffix) -> Option<String> {
        let folder = self.of(suffix);
        let mode = fs::metadata(&folder).ok()?.permissions().mode();
        (mode & 0o077 != 0).then(|| format!("other users may read {}", folder.display()))
    }

    fn add(&self, suffix: Suffix, name: &str, text: &str) -> Result<(), Error> {
        let folder = self.create(suffix)?;
        disk::create_file(&folder, name, text)
            .map_err(|error| Error::file(&folder.join(name), error))
    }

    pub fn add_key(&self, suffix: Suffix, name: &str, key: &SecretKey) -> Result<(), Error> {
        self.add(suffix, name, &key.jwk().to_string())
    }

    /// The caller holds the lock.
    pub fn add_record(&self, suffix: Suffix, record: &Record) -> Result<(), Error> {
        let paths = entries(&self.of(suffix))?;
        let last = paths.iter().filter_map(|path| record_number(path)).max();
        let name = format!(
            "request-{:04}.json",
            last.map_or(1, |last| u64::from(last) + 1)
        );
        self.add(suffix, &name, &format!("{:#}", json!(record)))
    }

    /// In the order in which they were made. One that cannot be read is left out, since only keys
    /// decide what an owner can do.
    pub fn records(&self, suffix: Suffix) -> Result<Vec<Record>, Error> {
        let mut paths = entries(&self.of(suffix))?;
        paths.retain(|path| record_number(path).is_some());
        paths.sort_by_key(|path| record_number(path));
        let records = paths.iter().map(|path| read_record(path, suffix).ok());
        Ok(records.flatten().collect())
    }

    /// Looks through the `.jwk` files of the DID's folder and of the root. A key is known by its
    /// content, and its name only decides what is tried first.
    pub fn find_key(&self, suffix: Suffix, wanted: &str) -> Result<Search, Error> {
        let mut paths = [entries(&self.of(suffix))?, entries(&self.root)?].concat();
        paths.retain(|path| file_name(path).ends_with(".jwk"));
        paths.sort_by_key(|path| !file_name(path).contains(wanted));
        let mut search = Search::default();
        for path in paths {
            match read_key(&path) {
                Ok(key) if commitment(key.public()) == wanted => {
                    search.key = Some(key);
                    break;
                }
                Ok(_) => {}
                Err(cause) => search.faults.push(format!("{}: {cause}", path.display())),
            }
        }
        Ok(search)
    }

    /// A warning for each of the DID's keys and requests that cannot be used.
    pub fn damage(&self, suffix: Suffix) -> Result<Vec<String>, Error> {
        let warning = |path: &PathBuf| {
            let cause = match record_number(path) {
                Some(_) => read_record(path, suffix).err(),
                None if file_name(path).ends_with(".jwk") => read_key(path).err(),
                None => None,
            }?;
            Some(format!("{} is ignored: {cause}", path.display()))
        };
        Ok(entries(&self.of(suffix))?
            .iter()
            .filter_map(warning)
            .collect())
    }

    pub fn has_key(&self, suffix: Suffix, wanted: &str) -> Result<bool, Error> {
        Ok(self.find_key(suffix, wanted)?.key.is_some())
    }
}
