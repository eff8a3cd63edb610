//! The ways in which a source fails to give a block.

/// Why one source did not give one block. Each message follows the source's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("does not have the block")]
    Lacks,
    #[error("did not answer in time")]
    Slow,
    /// Its answer was still coming.
    #[error("did not finish its answer in time")]
    Unfinished,
    #[error("sent bytes that do not match the CID")]
    Lied,
    #[error("sent more than a block may have")]
    Endless,
    #[error("cannot be reached: {0}")]
    Down(String),
    #[error("asks for fewer requests")]
    Limited,
    #[error("fails for this block alone: {0}")]
    Refused(String),
    /// It took the request, but it takes any and serves none.
    #[error("does not answer: {0}")]
    Unresponsive(String),
}

impl Failure {
    /// Whether the source was asked and had its chance. Only then does a try count.
    pub fn reached(&self) -> bool {
        !matches!(self, Failure::Down(_) | Failure::Limited)
    }

    /// Whether the source works, so that the fault lies with the block.
    pub fn answered(&self) -> bool {
        self.reached() && !matches!(self, Failure::Unresponsive(_))
    }

    /// Whether a source that fails a trivial request in this way cannot be used.
    pub(crate) fn may_be_outage(&self) -> bool {
        matches!(self, Failure::Down(_) | Failure::Slow | Failure::Limited)
    }

    /// Its `kind` in the metrics.
    pub(crate) fn label(&self) -> &'static str {
        match self {
            Failure::Lacks => "lacks",
            Failure::Slow | Failure::Unfinished => "slow",
            Failure::Lied => "lied",
            Failure::Endless => "endless",
            Failure::Down(_) | Failure::Unresponsive(_) => "down",
            Failure::Refused(_) => "refused",
            Failure::Limited => "limited",
        }
    }
}
