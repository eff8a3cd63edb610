//! The floor for publishing: an index's events and states, ready in memory, sent by a client that
//! does nothing else.

use std::time::Instant;

use anyhow::Result;
use async_nats::jetstream::stream::Config;
use serde_json::{Value, json};
use sidelight_feed::Line;
use sidelight_index::Index;

/// As the node's own defaults.
const SHARDS: u8 = 4;
const WINDOW: usize = 2000;

pub fn publish(data_dir: &str, url: &str) -> Result<Value> {
    let index = Index::open_beside(data_dir.as_ref())?;
    let (view, mut events, mut states) = (index.view(), Vec::new(), Vec::new());
    for row in view.events_with_cursors(0) {
        let (cursor, event) = row?;
        let line = Line::of(cursor, &event, &view)?;
        events.push((
            format!("bare.events.{}.{}", line.kind, line.detail.unwrap_or("all")),
            line.json.into_bytes(),
        ));
    }
    for row in view.states(None, None) {
        let (suffix, _) = row?;
        states.push((
            format!("bare.{}.{suffix}", suffix.0[3] % SHARDS),
            view.state_bytes(suffix)?.unwrap_or_default(),
        ));
    }
    let messages = events.len() + states.len();

    tokio::runtime::Runtime::new()?.block_on(async {
        let nats = async_nats::jetstream::new(
            async_nats::connect(url.split(',').collect::<Vec<_>>()).await?,
        );
        for name in (0..SHARDS)
            .map(|shard| shard.to_string())
            .chain(["events".to_owned()])
        {
            let (subjects, max_messages_per_subject) =
                (vec![format!("bare.{name}.>")], i64::from(name != "events"));
            nats.create_stream(Config {
                name: format!("BARE_{name}"),
                subjects,
                max_messages_per_subject,
                num_replicas: 3,
                ..Config::default()
            })
            .await?;
        }
        let send = async |messages: Vec<(String, Vec<u8>)>| {
            let mut acks = std::collections::VecDeque::new();
            for (subject, payload) in messages {
                acks.push_back(nats.publish(subject, payload.into()).await?);
                if let Some(oldest) = (acks.len() == WINDOW).then(|| acks.pop_front()).flatten() {
                    oldest.await?;
                }
            }
            for ack in acks {
                ack.await?;
            }
            anyhow::Ok(())
        };
        let start = Instant::now();
        tokio::try_join!(send(events), send(states))?;
        Ok(json!({"messages": messages, "seconds": start.elapsed().as_secs_f64()}))
    })
}
