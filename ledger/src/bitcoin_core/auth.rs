//! The credentials for RPC, and the files that they may come from.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use sidelight_protocol::typed;

use crate::Error;

/// The credentials for RPC. `Debug` does not show them.
#[derive(Clone)]
pub enum Auth {
    /// As set by Core's `rpcuser` and `rpcpassword`, or by `rpcauth`.
    Password {
        user: String,
        password: String,
    },
    PasswordFile {
        user: String,
        path: PathBuf,
    },
    /// It is read only once the server asks for credentials, which a hosted one may never do.
    Cookie(PathBuf),
}

impl std::fmt::Debug for Auth {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Auth(…)")
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Credentials {
    pub user: String,
    pub password: String,
}

impl Auth {
    /// The credentials as they are now. Core writes a new cookie at each start.
    pub(super) fn read(&self) -> Result<Credentials, Error> {
        let (user, password) = match self {
            Auth::Password { user, password } => (user.clone(), password.clone()),
            Auth::PasswordFile { user, path } => {
                let password = read_secret(path).map_err(|cause| Error::PasswordFile {
                    path: path.clone(),
                    cause,
                })?;
                (user.clone(), password)
            }
            Auth::Cookie(path) => read_cookie(path)?,
        };
        Ok(Credentials { user, password })
    }
}

fn read_secret(path: &Path) -> std::io::Result<String> {
    typed::secret(&std::fs::read(path)?)
}

fn read_cookie(path: &Path) -> Result<(String, String), Error> {
    let unusable = |cause: String| Error::Cookie {
        path: path.to_owned(),
        cause,
    };
    let line = read_secret(path).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => Error::CookieDenied(path.to_owned()),
        _ => unusable(error.to_string()),
    })?;
    let (user, password) = line
        .split_once(':')
        .ok_or_else(|| unusable("it is not USER:PASSWORD".into()))?;
    Ok((user.to_owned(), password.to_owned()))
}
