//! Finds the command line's config file, and lays the environment and the flags over it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use sidelight_index::Folder;

use super::value::Value;
use super::{Config, Settings, environment, settings};
use crate::Error;

/// The package's.
pub const SYSTEM_CONFIG: &str = "/etc/sidelight/sidelight.toml";

/// What the command line says of settings.
#[derive(Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// Each flag, with the key and the value that it sets.
    pub flags: Vec<(&'static str, String, String)>,
    pub may_use_system_config: bool,
}

#[derive(Default)]
pub struct Found {
    pub config: Config,
    pub file: Option<PathBuf>,
    /// Why [`SYSTEM_CONFIG`] is not used, if it is there.
    pub passed_over: Option<String>,
    /// It would be used, if this user could read it.
    pub is_system_config_denied: bool,
    /// What the user would not expect of these settings.
    pub warnings: Vec<String>,
}

impl Sources {
    fn over(&self, file: Option<&Path>) -> Result<Found, Error> {
        let mut config = file.map(Config::load).transpose()?.unwrap_or_default();
        config.read_environment()?;
        for (flag, key, value) in &self.flags {
            config.give(
                key,
                Value::Text(value.clone()),
                (*flag).to_owned(),
                PathBuf::new(),
            )?;
        }
        Ok(Found {
            config,
            file: file.map(Path::to_owned),
            warnings: environment::near_misses(),
            ..Found::default()
        })
    }
}

fn user_config() -> PathBuf {
    settings::xdg_folder("XDG_CONFIG_HOME", ".config").join("sidelight/sidelight.toml")
}

/// The named file, or else the user's own, or else the system's.
pub fn find_config(sources: &Sources) -> Result<Found, Error> {
    if sources.file.is_some() {
        return sources.over(sources.file.as_deref());
    }
    let own = user_config();
    if own.is_absolute() && own.exists() {
        return sources.over(Some(&own));
    }
    let (mut bare, system) = (sources.over(None)?, Path::new(SYSTEM_CONFIG));
    let is_denied = match std::fs::File::open(system) {
        _ if !sources.may_use_system_config => return Ok(bare),
        Ok(_) => false,
        Err(error) if error.kind() == ErrorKind::PermissionDenied => true,
        Err(_) => return Ok(bare),
    };
    let passed_over = match other_node(&bare.config, system)? {
        None if !is_denied => return sources.over(Some(system)),
        None => "this user may not read it; run the command with sudo, or name another file with --config".to_owned(),
        Some(why) => {
            // With no flag to show it, this could pass for the system's node.
            if !["data_dir", "network.preset"].iter().any(|key| bare.config.given.contains_key(key)) {
                bare.warnings.push(format!("{SYSTEM_CONFIG} is not used, since {why}; choose with --config or --data-dir"));
            }
            return Ok(Found { passed_over: Some(why), ..bare });
        }
    };
    Ok(Found {
        passed_over: Some(passed_over),
        is_system_config_denied: true,
        ..bare
    })
}

/// Says so if these settings are for another node than the system's. That one's key and NATS
/// buckets must not pass to it, nor its data folder take the place of one in use.
fn other_node(bare: &Config, system: &Path) -> Result<Option<String>, Error> {
    let ours = Settings::unchecked(bare)?;
    let theirs = Config::load(system)
        .and_then(|config| Settings::unchecked(&config))
        .ok();
    let folder = ours.data_dir.display();
    let is_same = |theirs: &Settings| {
        let [ours, theirs] = [&ours.data_dir, &theirs.data_dir]
            .map(|path| path.canonicalize().unwrap_or(path.clone()));
        ours == theirs
    };
    Ok(if theirs.as_ref().is_some_and(is_same) {
        None
    } else if bare.given.contains_key("data_dir") {
        Some(format!("another data folder is given, {folder}"))
    } else if Folder::has_index(&ours.data_dir) {
        Some(format!("this user has a data folder already, {folder}"))
    } else if bare.given.contains_key("network.preset")
        && theirs.is_some_and(|theirs| theirs.network.preset != ours.network.preset)
    {
        Some(format!("another network is given, {}", ours.network.preset))
    } else {
        None
    })
}
