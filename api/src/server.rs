//! Connections, and what every request and answer has in common: limits, CORS, ETags and timing.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::header::{self, ACCEPT, AUTHORIZATION, CONTENT_TYPE, HeaderName, IF_NONE_MATCH};
use axum::http::{HeaderValue, Method, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_io_timeout::TimeoutStream;
use tower::{Layer, ServiceExt, service_fn};
use tower_http::cors::{Any, CorsLayer};

use sidelight_base::ThrottledLog;

use crate::answer_cache::Lookup;
use crate::limits::{CONNECTIONS, HEAD_BYTES, IDLE, URL_BYTES};
use crate::reply::Problem;
use crate::service::Scope;
use crate::{Service, slashes};

/// How long requests under way may take to finish once the node is stopping.
const GRACE: Duration = Duration::from_secs(2);
/// How many refused connections are waited for, so that they get their answer rather than a reset.
const REFUSALS: usize = 256;

/// Serves until the service's token is cancelled. With `metrics`, only that listener has
/// `/metrics`.
pub async fn serve(listener: TcpListener, metrics: Option<TcpListener>, service: Service) {
    let Some(metrics) = metrics else {
        return accept(listener, service).await;
    };
    let [public, monitoring] = [Scope::Public, Scope::Monitoring].map(|scope| Service {
        scope,
        ..service.clone()
    });
    tokio::join!(accept(listener, public), accept(metrics, monitoring));
}

async fn accept(listener: TcpListener, service: Service) {
    let (places, refusals) = (
        Arc::new(Semaphore::new(CONNECTIONS)),
        Arc::new(Semaphore::new(REFUSALS)),
    );
    let (mut tasks, mut log) = (JoinSet::new(), ThrottledLog::default());
    while let Some(accepted) = service.stop.run_until_cancelled(listener.accept()).await {
        while tasks.try_join_next().is_some() {}
        match (
            accepted,
            places.clone().try_acquire_owned(),
            service.clone(),
        ) {
            (Ok((stream, _)), Ok(place), service) => {
                _ = tasks.spawn(async move { (converse(stream, service).await, drop(place)).0 })
            }
            (Ok((stream, _)), Err(_), _) => {
                if let Ok(place) = refusals.clone().try_acquire_owned() {
                    tasks.spawn(async move { (turn_away(stream).await, drop(place)).0 });
                }
            }
            (Err(error), ..) => {
                log.warn_on(
                    "accept",
                    format_args!("cannot accept a connection: {error}"),
                );
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    _ = tokio::time::timeout(GRACE, async { while tasks.join_next().await.is_some() {} }).await;
    tasks.shutdown().await;
}

async fn turn_away(mut stream: TcpStream) {
    let body = format!(
        r#"{{"code":"busy","message":"the node has its limit of {CONNECTIONS} connections; try again shortly"}}"#
    );
    let head = "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\nconnection: close";
    let exchange = async {
        stream
            .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
            .await?;
        stream.shutdown().await?;
        tokio::io::copy(
            &mut (&mut stream).take(HEAD_BYTES as u64),
            &mut tokio::io::sink(),
        )
        .await
    };
    _ = tokio::time::timeout(Duration::from_secs(1), exchange).await;
}

async fn converse(stream: TcpStream, service: Service) {
    _ = stream.set_nodelay(true);
    let mut stream = TimeoutStream::new(stream);
    stream.set_write_timeout(Some(IDLE));
    let with_cors = cors().layer(service_fn(|request| handle(&service, request)));
    let handler = TowerToHyperService::new(with_cors.map_response(mark_preflight));
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE)
        .max_buf_size(HEAD_BYTES);
    // Most answers are small, and copying one behind its head costs less than a vectored write.
    builder.writev(false);
    let mut connection =
        std::pin::pin!(builder.serve_connection(TokioIo::new(Box::pin(stream)), handler));
    if service
        .stop
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

async fn handle(service: &Service, mut request: Request<Incoming>) -> Result<Response, Infallible> {
    if let Some(tidy) = slashes::tidied(request.uri()) {
        *request.uri_mut() = tidy;
    }
    let (started, latency) = (Instant::now(), service.latency.of(request.uri().path()));
    let logged = tracing::enabled!(tracing::Level::DEBUG).then(|| {
        format!(
            "{} {:.200}",
            request.method(),
            request.uri().path().escape_debug().to_string()
        )
    });
    let known = request
        .headers()
        .get(IF_NONE_MATCH)
        .filter(|_| request.method().is_safe())
        .cloned();
    let mut response = if request
        .uri()
        .path_and_query()
        .is_some_and(|url| url.as_str().len() > URL_BYTES)
    {
        Problem::new(
            StatusCode::URI_TOO_LONG,
            "url_too_long",
            format!("a URL may have at most {URL_BYTES} bytes"),
        )
        .into_response()
    } else {
        route(service, request).await?
    };
    if let (Some(known), Some(tag)) = (known, response.headers().get(header::ETAG))
        && matches(&known, tag)
    {
        (*response.status_mut(), *response.body_mut()) = (StatusCode::NOT_MODIFIED, Body::empty());
        response.headers_mut().remove(header::CONTENT_LENGTH);
    }
    let mut response = service.backlog.admit(response).await;
    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    // Even the past can change, by a fork or a late file, so a cache must ask before it answers.
    headers
        .entry(header::CACHE_CONTROL)
        .or_insert(HeaderValue::from_static("no-cache"));
    latency.observe(started.elapsed().as_secs_f64());
    if let Some(request) = logged {
        tracing::debug!(
            "{request}: {} in {:.1?}",
            response.status().as_u16(),
            started.elapsed()
        );
    }
    Ok(response)
}

async fn route(service: &Service, request: Request<Incoming>) -> Result<Response, Infallible> {
    if let Some(refusal) = service.scope.refusal(request.uri().path()) {
        return Ok(Problem::not_found(refusal).into_response());
    }
    let mut miss = None;
    if let Some(answers) = &service.answers {
        match answers.look_up(&request) {
            Lookup::Hit(response) => return Ok(response),
            Lookup::Miss(slot) => miss = Some((answers, slot)),
            Lookup::Uncacheable => {}
        }
    }
    // The server moves each request's future about, so a hit is faster for a small one.
    Box::pin(async move {
        let response = service.router.clone().oneshot(request).await?;
        Ok(match miss {
            Some((answers, slot)) => answers.keep(slot, response).await,
            None => response,
        })
    })
    .await
}

fn matches(known: &HeaderValue, tag: &HeaderValue) -> bool {
    let mut tags = known
        .to_str()
        .unwrap_or_default()
        .split(',')
        .map(|one| one.trim().trim_start_matches("W/"));
    tags.any(|one| one == "*" || one.as_bytes() == tag.as_bytes())
}

/// Any page may call every route. Only a POST of an operation depends on the page's origin, and no
/// cache keeps that.
fn cors() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::HEAD, Method::POST])
        .allow_headers([
            ACCEPT,
            AUTHORIZATION,
            CONTENT_TYPE,
            IF_NONE_MATCH,
            HeaderName::from_static("last-event-id"),
            HeaderName::from_static("challenge-nonce"),
            HeaderName::from_static("answer-nonce"),
        ])
        .expose_headers(Any)
        .max_age(Duration::from_secs(86_400))
        .vary([])
}

/// `tower-http` answers a preflight request with 200, and our clients have been promised 204.
fn mark_preflight(mut response: Response) -> Response {
    if response
        .headers()
        .contains_key(header::ACCESS_CONTROL_ALLOW_METHODS)
    {
        *response.status_mut() = StatusCode::NO_CONTENT;
    }
    response
}
