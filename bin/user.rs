//! Lets root run a command on a node's data folder without leaving files that the node cannot use.
//!
//! Capabilities belong to a thread, and new threads inherit them, so this comes before the runtime.

use std::ffi::CString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use nix::unistd::{self, Gid, Uid, User};
use rustix::fs::Mode;

/// The user of the package's service.
const SERVICE_USER: &str = "sidelight";

/// How much of root a command stays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    /// It can read and write all that root can. Only the files that it makes are the node's.
    OfRoot,
    /// It meets every refusal that the node would.
    OfTheNode,
}

/// If root is running this on another user's folder, goes on as that user, and returns the name.
pub fn become_owner(data_dir: &Path, is_service: bool, rights: Rights) -> Result<Option<String>> {
    if !Uid::effective().is_root() {
        return Ok(None);
    }
    // A mounted volume may belong to root, and let the node in by its group.
    let entries = ["", "index", "sidelight.json"].into_iter();
    let owner = entries
        .filter_map(|name| data_dir.join(name).metadata().ok())
        .find(|entry| entry.uid() != 0);
    let (user, (uid, gid)) = match owner {
        Some(folder) => {
            let uid = Uid::from_raw(folder.uid());
            let user = User::from_uid(uid).ok().flatten();
            let gid = user
                .as_ref()
                .map_or(Gid::from_raw(folder.gid()), |user| user.gid);
            (user, (uid, gid))
        }
        None => match User::from_name(SERVICE_USER)
            .ok()
            .flatten()
            .filter(|_| is_service)
        {
            Some(user) => (Some(user.clone()), (user.uid, user.gid)),
            None => return Ok(None),
        },
    };
    let name = user
        .as_ref()
        .map_or(uid.to_string(), |user| user.name.clone());
    // An owner with no account has unknown groups, or is from outside a container.
    let switched = match user.filter(|_| rights == Rights::OfTheNode) {
        Some(user) => drop_rights(&user),
        None => keep_rights(uid, gid),
    };
    // Root in a container may lack the right to switch, and then has no other user to lock out.
    if switched.is_err() && Uid::effective().is_root() {
        return Ok(None);
    }
    switched.with_context(|| format!("cannot go on as {name}, who owns {}", data_dir.display()))?;
    // As the service's, whatever root's own is.
    rustix::process::umask(Mode::from_raw_mode(0o027));
    Ok(Some(name))
}

fn drop_rights(user: &User) -> Result<()> {
    unistd::initgroups(&CString::new(user.name.as_str())?, user.gid)?;
    unistd::setgid(user.gid)?;
    Ok(unistd::setuid(user.uid)?)
}

fn keep_rights(uid: Uid, gid: Gid) -> Result<()> {
    let capabilities = rustix::thread::capabilities(None)?;
    rustix::thread::set_keep_capabilities(true)?;
    unistd::setgid(gid)?;
    unistd::setuid(uid)?;
    Ok(rustix::thread::set_capabilities(None, capabilities)?)
}
