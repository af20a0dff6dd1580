//! A made-up island in the Atlantic: two PSAPs' areas, and three cells.

use std::net::SocketAddr;

use serde_json::json;

/// Each one's name, and the places that it serves.
pub const PSAPS: [(&str, &str); 2] = [("north", "Highfield and Cape Gull"), ("south", "Port Low")];
/// Each one's E-UTRAN cell identity, longitude and latitude.
const CELLS: [(u32, f64, f64); 3] =
    [(0x19B01, -30.02, 30.06), (0x19B02, -29.95, 30.09), (0x19B03, -30.01, 29.94)];

pub fn uris(psaps: [SocketAddr; 2]) -> [String; 2] {
    [0, 1].map(|place| format!("sip:{}@{}", PSAPS[place].0, psaps[place]))
}

pub fn boundaries(psaps: [SocketAddr; 2]) -> String {
    let feature = |(uri, coast): (String, f64)| {
        let ring = [[-30.1, 30.0], [-29.9, 30.0], [-29.9, coast], [-30.1, coast], [-30.1, 30.0]];
        json!({"type": "Feature", "properties": {"uri": uri}, "geometry": {"type": "Polygon", "coordinates": [ring]}})
    };
    let features: Vec<_> = uris(psaps).into_iter().zip([30.15, 29.85]).map(feature).collect();
    json!({"type": "FeatureCollection", "features": features}).to_string()
}

/// In the test network 001-01, and its tracking area 1.
pub fn cells() -> String {
    let rows = CELLS.map(|(cell, lon, lat)| format!("LTE,1,1,1,{cell},0,{lon},{lat},1500\n"));
    format!("radio,mcc,net,area,cell,unit,lon,lat,range\n{}", rows.concat())
}

/// The same, as phones name them.
pub fn cell_ids() -> String {
    CELLS.map(|(cell, ..)| format!("001010001{cell:07X}")).join(",")
}
