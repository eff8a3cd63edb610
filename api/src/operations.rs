//! The writer's routes.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::json;
use sidelight_protocol::{Did, sha256};
use sidelight_resolver::{Resolved, ion_result};
use sidelight_writer::{Accepted, Error, Writer};

use crate::context::Node;
use crate::params::{body, segment, suffix};
use crate::reply::{Problem, Reply, answer, json};

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Refused(refusal) => {
                Problem::new(StatusCode::BAD_REQUEST, refusal.code, refusal.message)
            }
            Error::QueueFull(_) => {
                Problem::new(StatusCode::SERVICE_UNAVAILABLE, "queue_full", error)
            }
            other => Problem::internal(other),
        }
    }
}

fn writer(node: &Node) -> Result<Arc<Writer>, Problem> {
    let off = "this node's writer is off, so it takes no operations; its operator can turn it on with [writer] in the config";
    node.api
        .writer
        .clone()
        .ok_or_else(|| Problem::new(StatusCode::NOT_IMPLEMENTED, "writer_off", off))
}

async fn ask<T: Send + 'static>(
    node: &Node,
    ask: impl FnOnce(&Writer) -> Result<T, Error> + Send + 'static,
) -> Result<T, Problem> {
    let writer = writer(node)?;
    Ok(node.writes.run(move || ask(&writer)).await??)
}

/// Hashes are compared, so that the time taken says nothing of the token.
fn bears(headers: &HeaderMap, token: &str) -> bool {
    let given = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer") && sha256(given.trim()) == sha256(token)
    })
}

pub(crate) async fn submit(State(node): State<Arc<Node>>, request: Request) -> Reply {
    writer(&node)?;
    if node
        .api
        .token
        .as_ref()
        .is_some_and(|token| !bears(request.headers(), token))
    {
        let problem = Problem::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            "this writer needs the header Authorization: Bearer TOKEN",
        );
        return Ok(([(WWW_AUTHENTICATE, "Bearer")], problem).into_response());
    }
    let body = body(request.into_body()).await?;
    let Accepted {
        suffix,
        unpublished: Some(state),
    } = ask(&node, move |writer| writer.submit(&body)).await?
    else {
        return Ok(StatusCode::OK.into_response());
    };
    let (network, text) = (
        node.api.index.network(),
        node.api.index.network().did(suffix),
    );
    let did = Did::parse(&text, &network.method).map_err(Problem::internal)?;
    Ok(answer(ion_result(
        &Resolved {
            did,
            state,
            digest: None,
            next: None,
        },
        None,
    )))
}

pub(crate) async fn report(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let suffix = suffix(&segment(&uri, 1), node.api.index.network())?;
    let gone = "the writer holds no operation for this DID: none was sent, or it is six blocks deep; /dids/{did}/operations lists those anchored";
    json(
        &ask(&node, move |writer| writer.report(suffix))
            .await?
            .ok_or_else(|| Problem::not_found(gone))?,
    )
}

pub(crate) async fn queue_size(State(node): State<Arc<Node>>) -> Reply {
    json(&json!({"operationQueueSize": ask(&node, Writer::status).await?.queued}))
}

pub(crate) async fn max_batch_size(State(node): State<Arc<Node>>) -> Reply {
    json(&json!({"writerMaxBatchSize": ask(&node, Writer::status).await?.max_batch_size}))
}
