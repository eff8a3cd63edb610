//! Where an archive to restore comes from, and the check of its hash.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sha2::{Digest, Sha256};
use sidelight::internal::{Settings, download_client};
use sidelight_cas::cause;
use sidelight_protocol::typed;
use url::Url;

const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
/// A download leaves this much of the disk free, so one without end cannot fill it.
const KEPT_FREE: u64 = 256 << 20;

pub enum Origin {
    StandardInput,
    File(PathBuf),
    Url(Url),
}

impl fmt::Display for Origin {
    /// A URL is shown without credentials or a path, either of which may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Origin::StandardInput => f.write_str("-"),
            Origin::File(path) => path.display().fmt(f),
            Origin::Url(url) => f.write_str(&url.origin().ascii_serialization()),
        }
    }
}

impl Origin {
    /// A URL that ends in a slash, or has no path, is a node's.
    pub fn of(given: &Path) -> Result<Origin> {
        let text = typed::pasted(given.to_str().unwrap_or_default());
        if !["http://", "https://"]
            .iter()
            .any(|scheme| text.starts_with(scheme))
        {
            return Ok(if given == "-" {
                Origin::StandardInput
            } else {
                Origin::File(given.to_owned())
            });
        }
        let mut url = Url::parse(text).context("the archive's URL is malformed")?;
        if url.path().ends_with('/') {
            url.set_path(&format!("{}archive", url.path()));
        }
        Ok(Origin::Url(url))
    }

    /// As it is named in `/status`, where the folders of this machine do not belong.
    pub fn as_source(&self) -> String {
        match self {
            Origin::StandardInput => "an archive".to_owned(),
            Origin::File(path) => format!(
                "the archive {}",
                path.file_name()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .escape_debug()
            ),
            Origin::Url(_) => format!("the archive from {self}"),
        }
    }

    /// The archive's bytes, once they are known to have the hash, if one is given.
    pub async fn open(
        &self,
        sha256: Option<&str>,
        settings: &Settings,
    ) -> Result<Box<dyn Read + Send>> {
        let expected = sha256.map(|text| {
            let digits = typed::pasted(text)
                .split_whitespace()
                .next()
                .unwrap_or_default();
            let bytes = hex::decode(digits.trim_start_matches("sha256:"))
                .ok()
                .filter(|bytes| bytes.len() == 32);
            bytes.context("--sha256 must be 64 hex digits")
        });
        let expected = expected.transpose()?;
        let mut file = match (self, &expected) {
            (Origin::StandardInput, None) => return Ok(Box::new(io::stdin())),
            (Origin::File(path), None) => return Ok(Box::new(File::open(path)?)),
            (Origin::File(path), Some(_)) if path.is_file() => File::open(path)?,
            (Origin::File(path), Some(_)) => copied(File::open(path)?, settings)?,
            (Origin::StandardInput, Some(_)) => copied(io::stdin(), settings)?,
            (Origin::Url(url), _) => download(url, settings).await?,
        };
        if let Some(expected) = expected {
            check(&mut file, &expected)?;
        }
        file.rewind()?;
        Ok(Box::new(file))
    }
}

/// A file with no name, on the disk of the data folder if it can be.
fn scratch_file(settings: &Settings) -> io::Result<File> {
    let nearest = settings.data_dir.ancestors().find(|folder| folder.is_dir());
    tempfile::tempfile_in(nearest.unwrap_or(Path::new("."))).or_else(|_| tempfile::tempfile())
}

fn copied(mut source: impl Read, settings: &Settings) -> Result<File> {
    let mut file = scratch_file(settings)?;
    io::copy(&mut source, &mut file)?;
    Ok(file)
}

async fn download(url: &Url, settings: &Settings) -> Result<File> {
    let failed = |error| anyhow!("it cannot be downloaded: {}", cause(error));
    let request = download_client(settings, SILENCE_TIMEOUT)?.get(url.clone());
    let mut response = request.send().await.map_err(failed)?;
    if !response.status().is_success() {
        bail!("the server answers HTTP {}", response.status());
    }
    let mut file = scratch_file(settings)?;
    let mut is_first = true;
    while let Some(chunk) = response.chunk().await.map_err(failed)? {
        if std::mem::take(&mut is_first) && !sidelight_archive::may_begin_with(&chunk) {
            bail!(sidelight_archive::Error::NotAnArchive);
        }
        let disk = rustix::fs::fstatvfs(&file)?;
        if disk.f_bavail.saturating_mul(disk.f_frsize) < KEPT_FREE {
            bail!("the disk has no room for it");
        }
        file.write_all(&chunk)?;
    }
    Ok(file)
}

/// An archive's own checksum is the hash of all but its last 32 bytes, and restoring holds those
/// against it.
fn check(file: &mut File, expected: &[u8]) -> Result<()> {
    let length = file.metadata()?.len();
    file.rewind()?;
    let mut hasher = Sha256::new();
    let mut hash_next = |count: u64| {
        let (mut rest, mut buffer) = (Read::take(&mut *file, count), vec![0; 1 << 16]);
        loop {
            match rest.read(&mut buffer)? {
                0 => return io::Result::Ok(hasher.clone().finalize()),
                read => hasher.update(&buffer[..read]),
            }
        }
    };
    let (checksum, whole) = (hash_next(length.saturating_sub(32))?, hash_next(32)?);
    if checksum[..] != *expected && whole[..] != *expected {
        bail!(
            "its SHA-256 is {}, and not the one given",
            hex::encode(whole)
        );
    }
    Ok(())
}
