//! What counts as an emergency: service URNs and dial plans.

/// The numbers and URNs that a network treats as emergencies.
#[derive(Clone, Debug, Default)]
pub struct DialPlan {}
