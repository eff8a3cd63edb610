//! The network between a client and one simulated server: latency, bandwidth, rate limits and loss.

use std::io;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, RETRY_AFTER};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use sidelight_base::lock;
use tokio::time::{Instant, sleep, sleep_until};

/// Answers share the bandwidth in pieces of this size.
pub(crate) const PACKET_BYTES: usize = 16 << 10;
/// A timer may fire this late, which must not cost the line any of its bandwidth.
const TIMER_SLACK: Duration = Duration::from_millis(20);

/// What a link is like. The default is perfect.
#[derive(Clone, Debug)]
pub struct Conditions {
    /// Each request waits for a random time in this range.
    pub latency: RangeInclusive<Duration>,
    /// For all answers together.
    pub bytes_per_second: Option<u64>,
    /// A request beyond either limit gets 429 and `Retry-After: 1`.
    pub max_open: Option<usize>,
    pub max_per_second: Option<usize>,
    /// The server begins a request this often at most, and the others wait in a queue.
    pub queue_pace: Duration,
    /// The share of requests whose connection breaks, from 0 to 1.
    pub loss: f64,
}

impl Default for Conditions {
    fn default() -> Conditions {
        Conditions {
            latency: Duration::ZERO..=Duration::ZERO,
            bytes_per_second: None,
            max_open: None,
            max_per_second: None,
            queue_pace: Duration::ZERO,
            loss: 0.0,
        }
    }
}

/// What has gone over a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub open: usize,
    pub refused: u64,
    pub lost: u64,
}

/// The way to one server.
pub struct Link(Mutex<LinkState>);

struct LinkState {
    conditions: Conditions,
    traffic: Traffic,
    random: fastrand::Rng,
    /// When the present second began, and the requests taken in it.
    second: (Instant, usize),
    /// When all that is being sent will have gone.
    busy_until: Instant,
    /// When the last request in the queue will begin.
    queue_ends: Instant,
}

/// A request that counts as open until this is dropped.
struct OpenRequest {
    link: Arc<Link>,
    latency: Duration,
    is_lost: bool,
}

impl Link {
    pub(crate) fn new() -> Arc<Link> {
        Arc::new(Link(Mutex::new(LinkState {
            conditions: Conditions::default(),
            traffic: Traffic::default(),
            random: fastrand::Rng::with_seed(1),
            second: (Instant::now(), 0),
            busy_until: Instant::now(),
            queue_ends: Instant::now(),
        })))
    }

    pub fn set(&self, conditions: Conditions) {
        lock(&self.0).conditions = conditions;
    }

    pub fn traffic(&self) -> Traffic {
        lock(&self.0).traffic
    }

    /// Nothing if the request is beyond a limit.
    fn admit(self: &Arc<Self>) -> Option<OpenRequest> {
        let LinkState {
            conditions,
            traffic,
            random,
            second,
            queue_ends,
            ..
        } = &mut *lock(&self.0);
        if second.0.elapsed() >= Duration::from_secs(1) {
            *second = (Instant::now(), 0);
        }
        let is_too_many = conditions
            .max_open
            .is_some_and(|limit| traffic.open >= limit);
        let is_too_fast = conditions
            .max_per_second
            .is_some_and(|limit| second.1 >= limit);
        if is_too_many || is_too_fast {
            traffic.refused += 1;
            return None;
        }
        second.1 += 1;
        traffic.open += 1;
        let (least, most) = (*conditions.latency.start(), *conditions.latency.end());
        let is_lost = random.f64() < conditions.loss;
        traffic.lost += u64::from(is_lost);
        let now = Instant::now();
        *queue_ends = now.max(*queue_ends + conditions.queue_pace);
        Some(OpenRequest {
            link: self.clone(),
            latency: (*queue_ends - now) + least + (most - least).mul_f64(random.f64()),
            is_lost,
        })
    }

    /// For a message on a lasting connection: when it arrives, or nothing if the connection breaks.
    pub(crate) fn arrival(self: &Arc<Self>) -> Option<Instant> {
        let open = self.admit().filter(|open| !open.is_lost)?;
        Some(Instant::now() + open.latency)
    }

    /// Takes as long as the line needs for a packet.
    pub(crate) async fn carry(&self, bytes: usize) {
        let bytes_per_second = lock(&self.0).conditions.bytes_per_second;
        if let Some(rate) = bytes_per_second {
            sleep_until(self.send(bytes, rate)).await;
        }
    }

    /// Books the line for a packet. Returns when it will have arrived.
    fn send(&self, bytes: usize, bytes_per_second: u64) -> Instant {
        let mut state = lock(&self.0);
        let time = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
        state.busy_until = state.busy_until.max(Instant::now() - TIMER_SLACK) + time;
        state.busy_until
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        lock(&self.link.0).traffic.open -= 1;
    }
}

/// The middleware that puts a link before a server.
pub(crate) async fn pass(State(link): State<Arc<Link>>, request: Request, next: Next) -> Response {
    let Some(open) = link.admit() else {
        return (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")]).into_response();
    };
    if !open.latency.is_zero() {
        sleep(open.latency).await;
    }
    if open.is_lost {
        return Body::from_stream(stream::iter([Err::<Bytes, _>(io::Error::other("lost"))]))
            .into_response();
    }
    let response = next.run(request).await;
    let bytes_per_second = lock(&link.0).conditions.bytes_per_second;
    match bytes_per_second {
        Some(rate) => throttled(response, open, rate),
        None => response,
    }
}

fn throttled(mut response: Response, open: OpenRequest, bytes_per_second: u64) -> Response {
    if let Some(length) = response.body().size_hint().exact() {
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
    }
    response.map(|body| {
        let packets = body.into_data_stream().map_ok(|chunk| {
            let packets: Vec<Bytes> = chunk
                .chunks(PACKET_BYTES)
                .map(|packet| chunk.slice_ref(packet))
                .collect();
            stream::iter(packets).map(Ok::<_, axum::Error>)
        });
        Body::from_stream(packets.try_flatten().and_then(move |packet| {
            // The stream owns the request, which so stays open until the last packet.
            let open = &open;
            let arrival = open.link.send(packet.len(), bytes_per_second);
            async move {
                sleep_until(arrival).await;
                Ok(packet)
            }
        }))
    })
}
