//! The LRF with a country's worth of boundaries and cells, through `sosedge route -`.

use std::f64::consts::TAU;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::process::Stdio;
use std::time::Instant;

use crate::Result;
use crate::lab::{self, Lab};
use crate::table::{Mark, Table};

/// The map is a square of so many boundaries each way.
const SIDE: usize = 100;
const CORNERS: usize = 1000;
const CELLS: usize = 1_000_000;
const LOOK_UPS: usize = 200_000;
/// In degrees.
const TILE: f64 = 0.1;

const CONFIG: &str = "[[port]]\ndriver = 'socket'\naddresses = ['127.0.0.1']\n[emergency]\necscf = ['127.0.0.3']\n\
                      [lrf]\nboundaries = 'psaps.geojson'\ncells = 'cells.csv'\n";

pub fn look_ups(lab: &Lab, table: &mut Table) -> Result {
    write_files(lab)?;
    let start = Instant::now();
    let mut command = lab.shell(&format!("taskset -c {} {} route -c lrf.toml -", lab.cpus[0], lab.sosedge));
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut input, output) = child.stdin.take().zip(child.stdout.take()).ok_or("no pipes")?;
    let mut answers = BufReader::new(output).lines();
    // Asks for some cells' places, and sees to it that each answer is right.
    let mut ask = |count: usize, place: fn(usize) -> String| -> Result<f64> {
        let cells = (0..count).map(|turn| turn * 611_953 % CELLS);
        let questions: String = cells.clone().map(place).collect();
        let start = Instant::now();
        let got = std::thread::scope(|scope| {
            scope.spawn(|| input.write_all(questions.as_bytes()));
            answers.by_ref().take(count).collect::<std::io::Result<Vec<_>>>()
        })?;
        let micros = start.elapsed().as_secs_f64() * 1e6 / count as f64;
        let expected = cells.map(|cell| format!("sip:{}@198.18.0.2:5080 default", cell % (SIDE * SIDE)));
        expected.eq(got).then_some(micros).ok_or("a look-up gave the wrong PSAP".into())
    };
    let by_position = |cell| {
        let [lon, lat] = mast(cell);
        format!("{lat:.6},{lon:.6}\n")
    };
    let by_cell = |cell| format!("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001010001{cell:07X}\n");
    ask(1, by_position)?;
    table.note(
        "LRF: seconds to load 10,000 boundaries and a million cells",
        start.elapsed().as_secs_f64(),
        Mark::Under(10.0),
    );
    table.note("LRF: µs to route a position", ask(LOOK_UPS, by_position)?, Mark::Under(50.0));
    table.note("LRF: µs to route a cell", ask(LOOK_UPS, by_cell)?, Mark::Under(50.0));
    table.note("LRF: MiB at the peak of loading", lab::mib(child.id(), "VmHWM:")?, Mark::Under(1024.0));
    table.note("LRF: MiB once loaded", lab::mib(child.id(), "VmRSS:")?, Mark::None);
    drop(input);
    Ok(child.wait().map(drop)?)
}

/// Longitude and latitude of a place in a tile, from -1 to 1 each way.
fn within(tile: usize, [x, y]: [f64; 2]) -> [f64; 2] {
    [5.0 + TILE * ((tile % SIDE) as f64 + x / 2.0), 45.0 + TILE * ((tile / SIDE) as f64 + y / 2.0)]
}

fn mast(cell: usize) -> [f64; 2] {
    within(cell % (SIDE * SIDE), [(cell as f64).sin() * 0.8, (cell as f64 * 0.7).cos() * 0.8])
}

/// Squares whose sides wind, so that neighbours interlock and their boxes overlap.
fn corner(tile: usize, index: usize) -> [f64; 2] {
    let along = (index % (CORNERS / 4)) as f64 / (CORNERS / 8) as f64 - 1.0;
    let wave = |at: f64| (at * TAU * 4.0).sin() * 0.15 * (1.0 - at * at);
    within(
        tile,
        match index / (CORNERS / 4) % 4 {
            0 => [along, wave(along) - 1.0],
            1 => [wave(along) + 1.0, along],
            2 => [-along, wave(-along) + 1.0],
            _ => [wave(-along) - 1.0, -along],
        },
    )
}

/// As QGIS writes it, with 15 decimals, and as OpenCellID does.
pub fn write_files(lab: &Lab) -> Result {
    if lab.path("lrf.toml").exists() {
        return Ok(());
    }
    let mut out = BufWriter::new(File::create(lab.path("psaps.geojson"))?);
    write!(out, r#"{{ "type": "FeatureCollection", "features": ["#)?;
    for tile in 0..SIDE * SIDE {
        let corners =
            (0..=CORNERS).map(|index| corner(tile, index)).map(|[x, y]| format!("[ {x:.15}, {y:.15} ]"));
        let (comma, ring) = (if tile == 0 { "" } else { "," }, corners.collect::<Vec<_>>().join(", "));
        write!(
            out,
            r#"{comma}{{ "type": "Feature", "properties": {{ "uri": "sip:{tile}@198.18.0.2:5080" }}, "#
        )?;
        writeln!(out, r#""geometry": {{ "type": "MultiPolygon", "coordinates": [ [ [ {ring} ] ] ] }} }}"#)?;
    }
    writeln!(out, "] }}").and_then(|()| out.flush())?;
    let mut out = BufWriter::new(File::create(lab.path("cells.csv"))?);
    writeln!(
        out,
        "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
    )?;
    for cell in (0..CELLS).map(|turn| turn * 7919 % CELLS) {
        let [lon, lat] = mast(cell);
        writeln!(out, "LTE,1,1,1,{cell},0,{lon:.6},{lat:.6},1000,12,1,1459692002,1700000000,0")?;
    }
    out.flush()?;
    Ok(fs::write(lab.path("lrf.toml"), CONFIG)?)
}
