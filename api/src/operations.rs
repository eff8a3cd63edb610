//! The writer's routes.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::WWW_AUTHENTICATE;
use axum::http::{HeaderName, StatusCode, Uri};
use axum::response::IntoResponse;
use serde_json::json;
use sidelight_protocol::{Did, typed};
use sidelight_resolver::{Resolved, ion_result};
use sidelight_writer::{Error, OperationId, Writer};

use crate::context::Node;
use crate::params::{body, segment, suffix};
use crate::reply::{Problem, Reply, answer, json};

const OPERATION: HeaderName = HeaderName::from_static("sidelight-operation");
const WARNING: HeaderName = HeaderName::from_static("sidelight-warning");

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

pub(crate) async fn submit(State(node): State<Arc<Node>>, request: Request) -> Reply {
    let (writer, guard) = (writer(&node)?, &node.api.guard);
    if guard.is_exposed_by(request.headers()) {
        writer.note_exposed();
    }
    match guard.check(request.headers()) {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            return Ok(([(WWW_AUTHENTICATE, "Bearer")], problem).into_response());
        }
        checked => checked?,
    }
    let body = body(request.into_body()).await?;
    let accepted = ask(&node, move |writer| writer.submit(&body)).await?;
    let id = accepted.id.to_string();
    // ION answers a create with its document, and anything else with no body.
    let mut response = match (accepted.unpublished, &accepted.warning) {
        (Some(state), _) => {
            let network = node.api.index.network();
            let text = network.did(accepted.suffix);
            let resolved = Resolved {
                did: Did::parse(&text, &network.method).map_err(Problem::internal)?,
                state,
                digest: None,
                next: None,
            };
            answer(ion_result(&resolved, None))
        }
        (None, Some(warning)) => json(&json!({"id": id, "warning": warning}))?,
        (None, None) => StatusCode::OK.into_response(),
    };
    for (name, value) in [(OPERATION, Some(id)), (WARNING, accepted.warning)] {
        let value = value.and_then(|value| value.try_into().ok());
        response
            .headers_mut()
            .extend(value.map(|value| (name, value)));
    }
    Ok(response)
}

/// The proof of work that `ion-tools` asks for before it submits. Any answer meets it, and none is
/// checked.
pub(crate) async fn challenge(State(node): State<Arc<Node>>) -> Reply {
    writer(&node)?;
    json(&json!({
        "challengeNonce": "0".repeat(32),
        "largestAllowedHash": "f".repeat(64),
        "validDurationInMinutes": 10,
    }))
}

pub(crate) async fn report(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let subject = segment(&uri, 1);
    let (report, unknown) = match OperationId::parse(typed::pasted(&subject)) {
        Some(id) => (
            ask(&node, move |writer| writer.report_on(id)).await?,
            "neither the writer nor the index holds an operation with this id",
        ),
        None if subject.contains('.') && !subject.contains(':') => {
            let rule = "an operation's id is a DID's suffix, a dot, and 32 hex digits";
            return Err(Problem::invalid(rule));
        }
        None => {
            let suffix = suffix(&subject, node.api.index.network())?;
            (
                ask(&node, move |writer| writer.report(suffix)).await?,
                "the writer holds no operation for this DID: none was sent, or it is six blocks \
                 deep; ask by the operation's id, or see /dids/{did}/operations",
            )
        }
    };
    json(&report.ok_or_else(|| Problem::not_found(unknown))?)
}

pub(crate) async fn queue_size(State(node): State<Arc<Node>>) -> Reply {
    json(&json!({"operationQueueSize": ask(&node, Writer::status).await?.queued}))
}

pub(crate) async fn max_batch_size(State(node): State<Arc<Node>>) -> Reply {
    json(&json!({"writerMaxBatchSize": ask(&node, Writer::status).await?.max_batch_size}))
}
