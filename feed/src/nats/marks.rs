//! Notices a bucket that has lost something. JetStream acknowledges a write before it syncs it, and
//! anyone with access can purge a bucket, so the status says what each should hold.

use futures::future::try_join_all;

use super::Error;
use super::connect::Nats;
use super::layout::{Bucket, FleetStatus, Mark};

/// How a bucket compares with its mark. A later one is worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Exact,
    /// Its owner has written to it since, or someone else has changed it.
    Changed,
    Lost,
}

impl Mark {
    /// `found` has the bucket's own first sequence number.
    pub fn fit(&self, found: Option<Mark>) -> Fit {
        match found {
            Some(found) if found.last < self.last || found.first > self.first => Fit::Lost,
            Some(found) if (found.last, found.keys) == (self.last, self.keys) => Fit::Exact,
            Some(_) => Fit::Changed,
            None => Fit::Lost,
        }
    }
}

impl Nats {
    /// A bucket as it is, if it exists.
    pub async fn measure(&self, bucket: Bucket) -> Result<Option<Mark>, Error> {
        let Some(info) = self.info(&bucket.stream()).await? else {
            return Ok(None);
        };
        // Without a leader any replica answers, and it may lag.
        if info
            .cluster
            .is_some_and(|cluster| cluster.leader.is_none() && !cluster.replicas.is_empty())
        {
            return Err(Error::Unreachable(format!(
                "{} has no leader",
                bucket.stream()
            )));
        }
        Ok(Some(Mark {
            first: info.state.first_sequence,
            last: info.state.last_sequence,
            keys: info.state.messages,
        }))
    }

    /// The worst fit among these buckets. A status with no marks asks nothing of them.
    pub async fn fit(
        &self,
        status: &FleetStatus,
        shards: impl Iterator<Item = u32>,
    ) -> Result<Fit, Error> {
        let marks = shards.filter_map(|shard| Some((shard, status.marks.get(shard as usize)?)));
        let fits = marks.map(async |(shard, mark)| {
            Ok::<_, Error>(mark.fit(self.measure(Bucket::States(shard)).await?))
        });
        Ok(try_join_all(fits)
            .await?
            .into_iter()
            .max()
            .unwrap_or(Fit::Exact))
    }
}
