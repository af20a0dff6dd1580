//! The E-CSCF with a country's map, against a stateful Kamailio that does no routing.

use crate::lab::Lab;
use crate::peers::Kamailio;
use crate::table::{Mark, Table};
use crate::{Result, lrf, tester};

const SECONDS: f64 = 1.5;
const CEILING: f64 = 24e3;
const CONFIG: &str = "state_dir = 'state'\n[ecscf]\nlisten = '198.18.0.1:5060'\nnetworks = ['198.18.0.0/15']\n\
                      default_psap = '198.18.0.2:5081'\n[lrf]\nboundaries = 'psaps.geojson'\ncells = 'cells.csv'\n";

pub fn calls(lab: &Lab, table: &mut Table) -> Result {
    lrf::write_files(lab)?;
    // With a whole core either would outrun the tester, so each shares its core with a busy loop.
    let _rival =
        lab.start("rival", &format!("taskset -c {} timeout 120 sh -c 'while :; do :; done'", lab.cpus[0]))?;
    // It starts afresh for each rate, so that one overload does not spoil the next try.
    let kamailio = Kamailio::Stateful;
    let theirs = tester::bisect(CEILING, |rate| kamailio.start(lab).and_then(|_running| set_up(lab, rate)))?;

    std::fs::write(lab.path("ecscf.toml"), CONFIG)?;
    lab.isolate_on_loopback()?;
    let line = format!("taskset -c {} '{}' run --config ecscf.toml", lab.cpus[0], lab.sosedge);
    let mut ecscf = lab.start("ecscf", &line)?;
    ecscf.wait_until(|said| said.contains(" ready"))?;
    let ours = tester::bisect(CEILING, |rate| set_up(lab, rate))?;
    table.compare(
        "calls set up and ended by the E-CSCF, on half a core",
        ours,
        (kamailio.name(), theirs),
        Mark::Times(1.0),
    );
    Ok(())
}

/// The rate reached, if 99.9% of the calls were answered within a second. Nobody is at the default PSAP, so
/// only a call that was routed by its cell counts.
fn set_up(lab: &Lab, rate: f64) -> Result<Option<f64>> {
    let cells: Vec<_> = (1..=1000).map(|turn| format!("001010001{:07X}", turn * 997)).collect();
    let step = tester::run(
        lab,
        &format!(
            "--ecscf 198.18.0.2:5080 --rate 0 --duration {}ms --timeout 1s --emergency-invites {rate} \
             --emergency-calls 0 --ordinary-calls 0 --cell {}",
            SECONDS * 1e3,
            cells.join(",")
        ),
    )?;
    let is_carried = step.percent("emergency_invites", "set_up_in_1s") >= 99.9;
    Ok(is_carried.then(|| step.get("/emergency_invites/set_up_in_1s") / SECONDS))
}
