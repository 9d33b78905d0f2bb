//! Searches whose answers Valkey leaves open.

use almandine_harness::Value;

use crate::launch::almandine;

#[test]
fn a_count_keeps_members_at_one_distance_in_the_order_of_their_names() {
    let server = almandine(1).start();
    let mut client = server.client();
    client.pipeline((10..50).rev().map(|name| ["GEOADD", "k", "1", "1", &name.to_string()].map(str::to_owned)));
    for order in ["ASC", "DESC"] {
        let found = client.run(&format!("GEOSEARCH k FROMLONLAT 1 2 BYRADIUS 200 km COUNT 3 {order}"));
        assert_eq!(found.items(), ["10", "11", "12"].map(Value::bulk));
    }
}

#[test]
fn a_polygon_whose_center_is_off_the_map_is_searched() {
    let server = almandine(1).start();
    let mut client = server.client();
    assert_eq!(client.run("GEOADD k 10 84 inside 10 80 outside").integer(), 2);
    let found = client.run("GEOSEARCH k BYPOLYGON 4 -100 83 100 83 100 85 -100 85");
    assert_eq!(found.items(), [Value::bulk("inside")]);
}
