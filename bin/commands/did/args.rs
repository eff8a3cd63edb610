//! The flags of `did`, and the owner and changes that they describe.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use sidelight::internal::{Settings, default_keys_dir, owners_node, read_token};
use sidelight_jwk::Algorithm;
use sidelight_owner::{Changes, KeySource, NewKey, NewService, Owner, read_jwk};
use sidelight_protocol::{Purpose, typed};

const TOKEN_VARIABLE: &str = "SIDELIGHT_TOKEN";
const USUAL_PURPOSES: [Purpose; 2] = [Purpose::Authentication, Purpose::AssertionMethod];

/// The flags of every subcommand.
#[derive(clap::Args)]
pub struct Common {
    /// Any ION node [default: the one at `listen`]
    #[arg(
        long,
        value_name = "URL",
        env = "SIDELIGHT_NODE",
        hide_env_values = true
    )]
    node: Option<String>,
    /// The node's bearer token; --token-file and SIDELIGHT_TOKEN hide it from other users
    #[arg(long, conflicts_with = "token_file", allow_hyphen_values = true)]
    token: Option<String>,
    /// A file that holds the token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The folder of private keys [default: ~/.local/share/sidelight/keys]
    #[arg(
        long,
        value_name = "DIR",
        env = "SIDELIGHT_KEYS",
        hide_env_values = true
    )]
    keys: Option<PathBuf>,
    /// Another folder, for recovery keys alone
    #[arg(long, value_name = "DIR")]
    #[arg(env = "SIDELIGHT_RECOVERY_KEYS", hide_env_values = true)]
    recovery_keys: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

/// What is done with a request.
#[derive(clap::Args)]
pub struct Sending {
    /// End only when the operation has applied, or fail with the reason
    #[arg(long)]
    pub wait: bool,
    /// Stop waiting after this long, such as 2h
    #[arg(long, value_name = "DURATION", requires = "wait")]
    #[arg(value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
    /// Print the request and do not send it; its keys are stored, so it can be sent later
    #[arg(long, conflicts_with = "wait")]
    pub dry_run: bool,
}

/// What goes into a document.
#[derive(clap::Args)]
pub struct Additions {
    /// Add a service, whose endpoint is a URI or a JSON object [default type: LinkedDomains]
    #[arg(long, value_name = "ID[:TYPE]=ENDPOINT", value_parser = service)]
    service: Vec<NewService>,
    /// Generate a key of secp256k1 (the default), Ed25519 or P-256, and add it
    #[arg(long, value_name = "ID[:PURPOSES][=CURVE]", value_parser = new_key)]
    new_key: Vec<NewKey>,
    /// Add the public part of the JWK in a file
    #[arg(long, value_name = "ID[:PURPOSES]=FILE", value_parser = import)]
    import_key: Vec<Import>,
}

#[derive(Clone)]
struct Import {
    id: String,
    purposes: Vec<Purpose>,
    file: PathBuf,
}

/// An id may be written as a document shows it, after a `#`.
pub fn id(text: &str) -> Result<String, String> {
    Ok(typed::pasted(text).trim_start_matches('#').to_owned())
}

fn service(text: &str) -> Result<NewService, String> {
    let (name, endpoint) = (text.split_once('='))
        .filter(|(name, _)| !name.contains('?'))
        .ok_or("give an id and an endpoint, as in home=https://example.com/")?;
    let (name, kind) = name.split_once(':').unwrap_or((name, "LinkedDomains"));
    Ok(NewService {
        id: id(name)?,
        kind: kind.to_owned(),
        endpoint: endpoint.to_owned(),
    })
}

fn id_and_purposes(text: &str) -> Result<(String, Vec<Purpose>), String> {
    let purpose = |name: &str| {
        let is_it = |purpose: &Purpose| purpose.name().eq_ignore_ascii_case(name.trim());
        Purpose::ALL.into_iter().find(is_it).ok_or_else(|| {
            let all = Purpose::ALL.map(Purpose::name).join(", ");
            format!("{name:?} is no purpose; give none, or some of {all}")
        })
    };
    match text.split_once(':') {
        None => Ok((id(text)?, USUAL_PURPOSES.into())),
        Some((name, "none")) => Ok((id(name)?, Vec::new())),
        Some((name, purposes)) => {
            let purposes = purposes.split(',').map(purpose);
            Ok((id(name)?, purposes.collect::<Result<_, _>>()?))
        }
    }
}

fn new_key(text: &str) -> Result<NewKey, String> {
    let (name, curve) = text.split_once('=').unwrap_or((text, "secp256k1"));
    let algorithm =
        Algorithm::of_curve(curve).ok_or("the curves are secp256k1, Ed25519 and P-256")?;
    let (id, purposes) = id_and_purposes(name)?;
    Ok(NewKey {
        id,
        source: KeySource::Generated(algorithm),
        purposes,
    })
}

/// It does not fail for a JWK in place of a file's name, since `clap` would print that.
fn import(text: &str) -> Result<Import, String> {
    let (name, file) = (text.split_once('=')).ok_or("give an id and a file, as in sign=key.jwk")?;
    let (id, purposes) = id_and_purposes(name)?;
    Ok(Import {
        id,
        purposes,
        file: file.into(),
    })
}

/// A shell leaves a `~` alone after `=`.
fn expanded(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

impl Additions {
    pub fn changes(self) -> Result<Changes> {
        let mut keys = self.new_key;
        for Import { id, purposes, file } in self.import_key {
            anyhow::ensure!(
                !file.to_string_lossy().trim_start().starts_with('{'),
                "--import-key takes the name of a file, and not the JWK itself"
            );
            let source = KeySource::Imported(read_jwk(&expanded(&file))?);
            keys.push(NewKey {
                id,
                source,
                purposes,
            });
        }
        Ok(Changes {
            keys,
            services: self.service,
            ..Changes::default()
        })
    }
}

fn own_node(mut listen: SocketAddr) -> String {
    match listen {
        _ if !listen.ip().is_unspecified() => {}
        SocketAddr::V4(_) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        SocketAddr::V6(_) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
    }
    format!("http://{listen}")
}

impl Common {
    /// The settings' token goes only to the settings' node.
    fn token(&self, settings: &Settings) -> Result<Option<String>> {
        let read = |path: &Path| {
            let failed = |cause| anyhow::anyhow!("the token file {}: {cause}", path.display());
            read_token(&expanded(path)).map(Some).map_err(failed)
        };
        let variable = std::env::var(TOKEN_VARIABLE).ok();
        let variable = variable.filter(|token| !token.is_empty());
        let writer = settings.writer.as_ref().filter(|_| self.node.is_none());
        let own_file = writer.and_then(|writer| writer.token_file.as_deref());
        match (&self.token, &self.token_file, variable, own_file) {
            (Some(token), ..) => Ok(Some(token.clone())),
            (_, Some(path), ..) => read(path),
            (_, _, Some(token), _) => Ok(Some(token)),
            (_, _, _, Some(path)) => read(path),
            _ => Ok(None),
        }
    }

    pub fn owner(&self, settings: &Settings) -> Result<Owner> {
        let url = (self.node.clone()).unwrap_or_else(|| own_node(settings.listen));
        let mut node = owners_node(&url, settings.proxy.as_ref())?;
        if let Some(token) = self.token(settings)? {
            node.set_token(&token)?;
        }
        let keys = match &self.keys {
            Some(folder) => expanded(folder),
            None => default_keys_dir().context("there is no home folder, so give --keys DIR")?,
        };
        let mut owner = Owner::new(&keys, node)?;
        if let Some(folder) = &self.recovery_keys {
            owner.set_recovery_keys(&expanded(folder))?;
        }
        if settings.network_is_given {
            owner.set_method(&settings.network.method)?;
        }
        Ok(owner)
    }
}
