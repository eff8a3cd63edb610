//! Which `SIDELIGHT_*` variables are settings.

use super::{KEYS, SECTIONS, nearest_key};
use crate::Error;

const PREFIX: &str = "SIDELIGHT_";
/// Variables that are named after a flag, and the setting that the flag sets.
const ALIASES: [(&str, &str); 2] = [("network", "network.preset"), ("from", "follow.nodes")];
/// The command line reads these itself.
const OF_COMMANDS: [&str; 5] = ["config", "node", "token", "keys", "recovery_keys"];

struct Variable {
    name: String,
    /// Its name without the prefix, in lower case.
    rest: String,
    value: String,
}

impl Variable {
    /// Kubernetes and Docker's links make such variables for every service, from its name.
    fn is_injected(&self) -> bool {
        let words: Vec<&str> = self.rest.split('_').collect();
        let is_number = |word: &str| word.parse::<u16>().is_ok();
        let is_of_a_service = words.windows(2).any(|pair| match pair {
            ["service", "host" | "port"] => true,
            ["port", number] => is_number(number),
            _ => false,
        });
        let is_an_address = ["tcp://", "udp://", "sctp://"]
            .iter()
            .any(|scheme| self.value.starts_with(scheme));
        let is_of_a_link = words.contains(&"env")
            || (words.last() == Some(&"name") && self.value.starts_with('/'));
        is_of_a_service || is_of_a_link || (words.last() == Some(&"port") && is_an_address)
    }

    /// Other programs may share the prefix, so only a name that claims to be a setting is held to
    /// it.
    fn key(&self) -> Option<String> {
        let alias = ALIASES.into_iter().find(|(name, _)| *name == self.rest);
        match (self.rest.split_once('_'), alias) {
            (Some((section, key)), _) if SECTIONS.contains(&section) => {
                Some(format!("{section}.{key}"))
            }
            (_, Some((_, key))) => (!self.value.is_empty()).then(|| key.to_owned()),
            _ => KEYS.contains(&&*self.rest).then(|| self.rest.clone()),
        }
    }
}

fn variables() -> impl Iterator<Item = Variable> {
    let ours = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.into_string().ok()?;
        Some(Variable {
            rest: name.strip_prefix(PREFIX)?.to_ascii_lowercase(),
            value: value.to_string_lossy().into_owned(),
            name,
        })
    });
    ours.filter(|variable| !variable.is_injected())
}

/// Each variable that sets something: its name, the key and the value.
pub(super) fn settings() -> Result<Vec<(String, String, String)>, Error> {
    let mut settings: Vec<(String, String, String)> = Vec::new();
    for variable in variables() {
        let Some(key) = variable.key() else { continue };
        let rival = settings
            .iter()
            .find(|(_, other, value)| *other == key && *value != variable.value);
        if let Some((other, ..)) = rival {
            let name = variable.name;
            return Err(Error::config(format!(
                "{other} and {name} give different values for {key}; unset one"
            )));
        }
        settings.push((variable.name, key, variable.value));
    }
    Ok(settings)
}

/// A warning for each variable that is passed over, and looks meant as a setting.
pub(super) fn near_misses() -> Vec<String> {
    let unknown = variables().filter(|variable| {
        variable.key().is_none()
            && !variable.value.is_empty()
            && !OF_COMMANDS.contains(&&*variable.rest)
    });
    let warning = |Variable { name, rest, .. }| {
        let extended = KEYS
            .into_iter()
            .find(|key| rest.starts_with(&format!("{key}_")));
        let nearest = nearest_key(&rest).filter(|key| KEYS.contains(key));
        let meant = nearest.or(extended)?.replace('.', "_").to_uppercase();
        Some(format!(
            "{name} is no setting, and is ignored; did you mean {PREFIX}{meant}?"
        ))
    };
    unknown.filter_map(warning).collect()
}
