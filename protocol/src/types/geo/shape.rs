//! Areas to search, and the cells that cover them.
//!
//! The cells and their order are Valkey's, since an unsorted search gives its results in that order.

use std::ops::Range;

use super::{Cell, DEGREE, EARTH_RADIUS_METERS, LATITUDE, LONGITUDE, Point};

/// Half the width of the Mercator map.
const HALF_EQUATOR_METERS: f64 = 20_037_726.37;

/// Steps east and north.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

pub struct Shape {
    /// Distances are from here.
    center: Point,
    outline: Outline,
    /// The corners of a box around it.
    south_west: Point,
    north_east: Point,
    /// From the center to the furthest point.
    reach_meters: f64,
}

enum Outline {
    Circle,
    Box { half_width_meters: f64, half_height_meters: f64 },
    Polygon(Vec<Point>),
}

impl Shape {
    pub fn circle(center: Point, radius: f64, unit_meters: f64) -> Self {
        let meters = radius * unit_meters;
        Self::around(center, Outline::Circle, meters, meters, meters)
    }

    pub fn rectangle(center: Point, width: f64, height: f64, unit_meters: f64) -> Self {
        let (half_width_meters, half_height_meters) = (width * unit_meters / 2.0, height * unit_meters / 2.0);
        let reach_meters = ((width / 2.0) * (width / 2.0) + (height / 2.0) * (height / 2.0)).sqrt() * unit_meters;
        let outline = Outline::Box { half_width_meters, half_height_meters };
        Self::around(center, outline, half_width_meters, half_height_meters, reach_meters)
    }

    fn around(center: Point, outline: Outline, across_meters: f64, up_meters: f64, reach_meters: f64) -> Self {
        let Point { longitude, latitude } = center;
        let up = up_meters / EARTH_RADIUS_METERS / DEGREE;
        // A meter is the most degrees on the side of the nearer pole.
        let poleward = if latitude < 0.0 { latitude - up } else { latitude + up };
        let across = across_meters / EARTH_RADIUS_METERS / (poleward * DEGREE).cos() / DEGREE;
        let south_west = Point { longitude: longitude - across, latitude: latitude - up };
        let north_east = Point { longitude: longitude + across, latitude: latitude + up };
        Self { center, outline, south_west, north_east, reach_meters }
    }

    /// Its edges are straight in degrees. Its center is the mean of the vertices in space.
    pub fn polygon(vertices: Vec<Point>) -> Self {
        let (mut west, mut east) = (LONGITUDE.limit, -LONGITUDE.limit);
        let (mut south, mut north) = (LATITUDE.limit, -LATITUDE.limit);
        let (mut x, mut y, mut z) = (0.0_f64, 0.0_f64, 0.0_f64);
        for &Point { longitude, latitude } in &vertices {
            (west, east) = (west.min(longitude), east.max(longitude));
            (south, north) = (south.min(latitude), north.max(latitude));
            let ((across_sine, across_cosine), (up_sine, up_cosine)) =
                ((longitude * DEGREE).sin_cos(), (latitude * DEGREE).sin_cos());
            (x, y, z) = (x + up_cosine * across_cosine, y + up_cosine * across_sine, z + up_sine);
        }
        let center = Point { longitude: y.atan2(x) / DEGREE, latitude: z.atan2((x * x + y * y).sqrt()) / DEGREE };
        let corners = [(west, south), (east, north), (west, north), (east, south)]
            .map(|(longitude, latitude)| Point { longitude, latitude });
        let reach_meters = corners.iter().map(|&corner| center.distance(corner)).fold(0.0, f64::max);
        Self {
            center,
            outline: Outline::Polygon(vertices),
            south_west: corners[0],
            north_east: corners[1],
            reach_meters,
        }
    }

    /// The meters from the center to a point, if that is inside.
    pub fn distance_if_inside(&self, point: Point) -> Option<f64> {
        let is_inside = match &self.outline {
            Outline::Circle => return Some(self.center.distance(point)).filter(|&meters| meters <= self.reach_meters),
            Outline::Box { half_width_meters, half_height_meters } => {
                point.distance_in_latitude(self.center) <= *half_height_meters
                    && point.distance(Point { longitude: self.center.longitude, ..point }) <= *half_width_meters
            }
            Outline::Polygon(vertices) => {
                let edges = vertices.iter().zip(vertices.last().into_iter().chain(vertices));
                edges.filter(|(to, from)| passes_east_of(point, **to, **from)).count() % 2 == 1
            }
        };
        is_inside.then(|| self.center.distance(point))
    }

    /// The ranges of scores to look through: the center's cell, and those of its neighbours that the shape touches.
    pub fn score_ranges(&self) -> impl Iterator<Item = Range<f64>> {
        let (low, high) = (self.south_west, self.north_east);
        let mut cell = Cell::around(self.center.clamped(), self.level());
        let sticks_out = cell.neighbour(0, 1).latitudes().end < high.latitude
            || cell.neighbour(0, -1).latitudes().start > low.latitude
            || cell.neighbour(1, 0).longitudes().end < high.longitude
            || cell.neighbour(-1, 0).longitudes().start > low.longitude;
        if sticks_out && cell.level > 1 {
            cell = Cell::around(self.center.clamped(), cell.level - 1);
        }

        let is_needless = |step: i32, own: Range<f64>, low: f64, high: f64| {
            (step < 0 && own.start < low) || (step > 0 && own.end > high)
        };
        let touched = NEIGHBOURS.into_iter().filter(move |&(east, north)| {
            cell.level == 1
                || !(is_needless(east, cell.longitudes(), low.longitude, high.longitude)
                    || is_needless(north, cell.latitudes(), low.latitude, high.latitude))
        });
        // On the coarsest grid, opposite neighbours are the same cell.
        let mut previous = None;
        let cells = touched.map(move |(east, north)| cell.neighbour(east, north));
        cells.filter(move |&cell| previous.replace(cell) != Some(cell)).map(Cell::scores)
    }

    /// A grid whose cells are about as large as the shape's reach.
    fn level(&self) -> u32 {
        let doublings =
            (0..32).take_while(|&n| self.reach_meters * f64::from(1_u32 << n) < HALF_EQUATOR_METERS).count();
        let narrowing = [66.0, 80.0].iter().filter(|&&latitude| self.center.latitude.abs() > latitude).count();
        (doublings.saturating_sub(1 + narrowing) as u32).clamp(1, Cell::FINEST)
    }
}

/// Whether an edge crosses the parallel of `point` to the east of it.
fn passes_east_of(point: Point, a: Point, b: Point) -> bool {
    let crossing =
        || (b.longitude - a.longitude) * (point.latitude - a.latitude) / (b.latitude - a.latitude) + a.longitude;
    (a.latitude > point.latitude) != (b.latitude > point.latitude) && point.longitude < crossing()
}
