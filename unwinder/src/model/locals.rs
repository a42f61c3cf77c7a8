//! The arguments and local variables of a stack's frames.

use std::sync::Arc;

/// One variable. This is for the `fiberscope` command, and may change in any release.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Local {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub value: String,
}

/// The variables of each frame that has any, with the frame's index in its named stack.
pub(crate) type Locals = Arc<Vec<(usize, Vec<Local>)>>;

/// The most continuations whose variables are read.
pub(crate) const MAX_WITH_LOCALS: usize = 100_000;
