//! Makes the key-value buckets, and decides who may write to them.

use async_nats::jetstream::stream::{Config, DiscardPolicy, SubjectTransform};
use sidelight_index::Index;

use super::connect::Nats;
use super::layout::{Bucket, FORMAT, FleetStatus, OWNER, STATUS_KEY};
use super::{Error, Settings};

fn with_owner(mut config: Config, bucket: Bucket, owner: &str) -> Config {
    config.subjects = vec![bucket.subject(">"), bucket.inlet(owner, ">")];
    config.subject_transform = Some(SubjectTransform {
        source: bucket.inlet(owner, ">"),
        destination: bucket.subject(">"),
    });
    config.metadata.insert(OWNER.to_owned(), owner.to_owned());
    config
}

impl Nats {
    pub async fn status(&self) -> Result<Option<FleetStatus>, Error> {
        let Some(message) = self
            .last(
                &Bucket::Status.stream(),
                &Bucket::Status.subject(STATUS_KEY),
            )
            .await?
        else {
            return Ok(None);
        };
        match serde_json::from_slice::<FleetStatus>(&message.payload) {
            Ok(status) if status.format == FORMAT => Ok(Some(status)),
            _ => Err(Error::Mismatch(
                "are in a format that this sidelight does not read".into(),
            )),
        }
    }

    /// Makes the buckets that are absent, and returns the status in them. With `seize` it takes
    /// those of another index.
    pub async fn claim(
        &self,
        index: &Index,
        settings: &Settings,
        seize: bool,
    ) -> Result<Option<FleetStatus>, Error> {
        let mut status = None;
        for bucket in Bucket::all(settings.shards) {
            let Some(info) = self.info(&bucket.stream()).await? else {
                // A bucket that has gone is filled again from the start, even if this process dies
                // first.
                if let Some(lost) = status.take() {
                    let refilling = FleetStatus {
                        refilling: true,
                        ..FleetStatus::unreconciled(lost)
                    };
                    self.report(index, &refilling).await?;
                    status = Some(refilling);
                }
                self.0
                    .create_stream(with_owner(
                        new_bucket(bucket, settings),
                        bucket,
                        &index.id(),
                    ))
                    .await?;
                continue;
            };
            if bucket == Bucket::Status {
                status = self.status().await?;
                status
                    .iter()
                    .try_for_each(|status| fits(status, index, settings))?;
            }
            match info.config.metadata.get(OWNER) {
                Some(owner) if *owner == index.id() => {}
                _ if seize => {
                    _ = self
                        .0
                        .update_stream(with_owner(info.config, bucket, &index.id()))
                        .await?
                }
                owner => {
                    return Err(Error::ForeignStates(
                        owner.cloned().unwrap_or_else(|| "unknown".into()),
                    ));
                }
            }
        }
        Ok(status)
    }

    pub async fn report(&self, index: &Index, status: &FleetStatus) -> Result<(), Error> {
        let payload = serde_json::to_vec(status)
            .expect("a status holds only text and numbers")
            .into();
        let subject = Bucket::Status.inlet(&index.id(), STATUS_KEY);
        self.publish([super::connect::Message {
            subject,
            headers: Default::default(),
            payload,
        }])
        .await
        .map(drop)
    }
}

fn new_bucket(bucket: Bucket, settings: &Settings) -> Config {
    Config {
        name: bucket.stream(),
        max_messages_per_subject: 1,
        discard: DiscardPolicy::New,
        num_replicas: settings.replicas,
        allow_rollup: true,
        deny_delete: true,
        ..Config::default()
    }
}

fn fits(status: &FleetStatus, index: &Index, settings: &Settings) -> Result<(), Error> {
    if let Some(difference) = status.network.difference_from(index.network()) {
        return Err(Error::Mismatch(format!(
            "are of another network ({difference})"
        )));
    }
    if status.shards != settings.shards {
        return Err(Error::Mismatch(format!(
            "are split {} ways, and nats.shards is {}",
            status.shards, settings.shards
        )));
    }
    Ok(())
}

/// Gives the buckets to this index. From then on NATS takes no write from the former owner, and the
/// node on this index reconciles them.
pub async fn take_over(index: &Index, settings: &Settings) -> Result<(), Error> {
    let nats = Nats::connect(settings).await?;
    match nats.claim(index, settings, true).await? {
        // The status names no index until they are reconciled, so that a former owner that returns
        // must do so too.
        Some(status) if status.index_id != index.id() => {
            nats.report(index, &status.unreconciled()).await
        }
        _ => Ok(()),
    }
}
