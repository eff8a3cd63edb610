//! Tries the addresses to listen on, the disk, and the limit on open files.

use std::path::Path;

use indicatif::HumanBytes;
use rustix::process::{Resource, getrlimit};
use sidelight::internal::{Settings, bind, bind_metrics};
use sidelight_index::Folder;
use sidelight_protocol::Preset;

use super::report::Report;
use crate::commands::status::ask_local;

const OPEN_FILES: u64 = 4096;

/// An address may be taken, if it is by the node that runs on this index.
pub async fn addresses(report: &mut Report, settings: &Settings, index_id: Option<&str>) {
    let address = settings.listen;
    let listener = bind(address);
    let is_ours = listener.is_err()
        && Folder::is_claimed(&settings.data_dir)
        && (ask_local(settings, "/status").await)
            .is_ok_and(|status| index_id.is_some() && status["indexId"].as_str() == index_id);
    if is_ours {
        report.ok("listen", format!("the running node serves {address}"));
        return;
    }
    match &listener {
        Ok(_) => report.ok("listen", format!("{address} is free")),
        Err(error) => report.error("listen", error, ""),
    }
    if let Err(error) = bind_metrics(settings) {
        report.error("listen", error, "");
    }
}

pub fn resources(report: &mut Report, settings: &Settings) {
    let nearest = settings
        .data_dir
        .ancestors()
        .find(|folder| folder.exists())
        .unwrap_or(Path::new("."));
    let needed: u64 = if settings.network.preset == Preset::Regtest {
        100 << 20
    } else {
        1 << 30
    };
    let free = rustix::fs::statvfs(nearest)
        .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
        .map_err(std::io::Error::from);
    match free.and_then(|free| tempfile::tempfile_in(nearest).map(|_| free)) {
        Err(error) => report.fault(
            "disk",
            format!("cannot write in {}: {error}", nearest.display()),
            "set data_dir to a folder that this user may write to",
        ),
        Ok(free) if free < needed => report.fault(
            "disk",
            format!("only {} is free", HumanBytes(free)),
            &format!("free at least {}, or move data_dir", HumanBytes(needed)),
        ),
        Ok(free) => report.ok("disk", format!("{} is free", HumanBytes(free))),
    }
    match getrlimit(Resource::Nofile)
        .current
        .filter(|limit| *limit < OPEN_FILES)
    {
        None => report.ok("open files", format!("the limit is at least {OPEN_FILES}")),
        Some(limit) => report.fault(
            "open files",
            format!("the limit is {limit}"),
            &format!(
                "raise it to {OPEN_FILES} or more: LimitNOFILE in the systemd unit, or `ulimit -n`"
            ),
        ),
    }
}
