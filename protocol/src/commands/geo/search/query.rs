//! The arguments of GEOSEARCH, GEORADIUS and their kin.

use bitflags::bitflags;

use crate::commands::geo::{parse_point, parse_unit};
use crate::dispatch::{Call, CommandError, Flags, Outcome};
use crate::resp::{parse_double, parse_integer};
use crate::types::View;
use crate::types::geo::{Point, Shape};
use crate::types::sorted_set::{Direction, SortedSet};

/// Whose arguments are read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Grammar {
    AroundPoint,
    AroundMember,
    Search,
    SearchAndStore,
}

bitflags! {
    /// What a reply tells of each member beside its name.
    #[derive(Clone, Copy, Default)]
    pub struct Details: u8 {
        const DISTANCE = 1 << 0;
        const HASH = 1 << 1;
        const PLACE = 1 << 2;
    }
}

#[derive(Clone, Copy)]
pub struct Destination {
    pub position: usize,
    /// Whether the scores become distances.
    pub keeps_distances: bool,
}

pub struct Query {
    /// `None` if its center is a member of an absent key.
    pub shape: Option<Shape>,
    pub unit_meters: f64,
    pub order: Option<Direction>,
    pub most: usize,
    /// ANY: the search ends once it has found `most`.
    pub takes_any: bool,
    pub details: Details,
    pub destination: Option<Destination>,
}

#[derive(Clone, Copy)]
enum Center {
    Point(Point),
    /// `None` if the key is absent.
    Member(Option<Point>),
}

enum Area {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
    Polygon(Vec<Point>),
}

struct Parser<'c, 'a> {
    call: &'c Call<'a>,
    grammar: Grammar,
    set: View<'c, SortedSet>,
    center: Option<Center>,
    area: Option<Area>,
    count: Option<usize>,
    query: Query,
}

impl Query {
    pub fn parse(call: &Call<'_>, grammar: Grammar, set: View<'_, SortedSet>) -> Result<Self, CommandError> {
        let query = Self {
            shape: None,
            unit_meters: 1.0,
            order: None,
            most: usize::MAX,
            takes_any: false,
            details: Details::empty(),
            destination: None,
        };
        let mut parser = Parser { call, grammar, set, center: None, area: None, count: None, query };
        let mut position = parser.read_start()?;
        while position < call.args.len() {
            position += 1 + parser.read_option(position)?;
        }
        parser.finish()
    }
}

impl Parser<'_, '_> {
    fn is_search(&self) -> bool {
        matches!(self.grammar, Grammar::Search | Grammar::SearchAndStore)
    }

    /// Reads what comes before the options, and gives their position.
    fn read_start(&mut self) -> Result<usize, CommandError> {
        match self.grammar {
            Grammar::AroundPoint => self.read_point(2).and_then(|()| self.read_circle(4)).map(|()| 6),
            Grammar::AroundMember if !self.set.exists() => Ok(5),
            Grammar::AroundMember => self.read_member(2).and_then(|()| self.read_circle(3)).map(|()| 5),
            Grammar::Search => Ok(2),
            Grammar::SearchAndStore => {
                self.query.destination = Some(Destination { position: 1, keeps_distances: false });
                Ok(3)
            }
        }
    }

    /// Says how many operands the option has.
    fn read_option(&mut self, position: usize) -> Result<usize, CommandError> {
        let (call, next) = (self.call, position + 1);
        let is = |name: &str| call.args[position].eq_ignore_ascii_case(name.as_bytes());
        let has_operand = next < call.args.len();
        let names_destination = !self.is_search() && call.command.flags.contains(Flags::WRITE) && has_operand;
        let query = &mut self.query;
        match () {
            () if is("withdist") => query.details |= Details::DISTANCE,
            () if is("withhash") => query.details |= Details::HASH,
            () if is("withcoord") => query.details |= Details::PLACE,
            () if is("any") => query.takes_any = true,
            () if is("asc") => query.order = Some(Direction::Ascending),
            () if is("desc") => query.order = Some(Direction::Descending),
            () if is("storedist") && self.grammar == Grammar::SearchAndStore => {
                query.destination = Some(Destination { position: 1, keeps_distances: true });
            }
            () if (is("store") || is("storedist")) && names_destination => {
                query.destination = Some(Destination { position: next, keeps_distances: is("storedist") });
                return Ok(1);
            }
            () if is("count") && has_operand => {
                call.integer(next)?;
                self.count = Some(call.at_least(next, 1, "ERR COUNT must be > 0")?);
                return Ok(1);
            }
            () if self.is_search() => return self.read_geometry(position),
            () => return Err(CommandError::SYNTAX),
        }
        Ok(0)
    }

    /// As `read_option`, for a center or an area. Either may be given again, but only in the same way.
    fn read_geometry(&mut self, position: usize) -> Result<usize, CommandError> {
        let (args, next) = (self.call.args, position + 1);
        let is = |name: &str, operands: usize| {
            next + operands <= args.len() && args[position].eq_ignore_ascii_case(name.as_bytes())
        };
        let is_polygon = matches!(self.area, Some(Area::Polygon(_)));
        match (self.center, &self.area) {
            (None | Some(Center::Member(_)), _) if is("frommember", 1) && !is_polygon => {
                self.read_member(next).map(|()| 1)
            }
            (None | Some(Center::Point(_)), _) if is("fromlonlat", 2) && !is_polygon => {
                self.read_point(next).map(|()| 2)
            }
            (_, None | Some(Area::Circle { .. })) if is("byradius", 2) => self.read_circle(next).map(|()| 2),
            (_, None | Some(Area::Box { .. })) if is("bybox", 3) => self.read_box(next).map(|()| 3),
            (None, None | Some(Area::Polygon(_))) if is("bypolygon", 2) => self.read_polygon(next),
            _ => Err(CommandError::SYNTAX),
        }
    }

    fn read_point(&mut self, position: usize) -> Outcome {
        self.center = Some(Center::Point(parse_point(self.call, position)?));
        Ok(())
    }

    fn read_member(&mut self, position: usize) -> Outcome {
        let name = self.call.args[position];
        let point = self.set.get(name).map(Point::of_score);
        if point.is_none() && self.set.exists() {
            return Err(CommandError::quoting("ERR member ", name, " does not exist"));
        }
        self.center = Some(Center::Member(point));
        Ok(())
    }

    fn length(&self, position: usize, complaint: &'static str) -> Result<f64, CommandError> {
        parse_double(self.call.args[position]).ok_or(CommandError::Fixed(complaint))
    }

    fn read_circle(&mut self, position: usize) -> Outcome {
        let radius = self.length(position, "ERR need numeric radius")?;
        if radius < 0.0 {
            return Err(CommandError::Fixed("ERR radius cannot be negative"));
        }
        self.query.unit_meters = parse_unit(self.call, position + 1)?;
        self.area = Some(Area::Circle { radius });
        Ok(())
    }

    fn read_box(&mut self, position: usize) -> Outcome {
        let width = self.length(position, "ERR need numeric width")?;
        let height = self.length(position + 1, "ERR need numeric height")?;
        if width < 0.0 || height < 0.0 {
            return Err(CommandError::Fixed("ERR height or width cannot be negative"));
        }
        self.query.unit_meters = parse_unit(self.call, position + 2)?;
        self.area = Some(Area::Box { width, height });
        Ok(())
    }

    /// Says how many arguments it has read.
    fn read_polygon(&mut self, position: usize) -> Result<usize, CommandError> {
        let count = parse_integer(self.call.args[position]).and_then(|count| i32::try_from(count).ok());
        let count = count.ok_or(CommandError::Fixed("ERR invalid number of vertices"))?.max(0) as usize;
        if !(3..=(self.call.args.len() - position - 1) / 2).contains(&count) {
            return Err(CommandError::Fixed("ERR GEOSEARCH BYPOLYGON must have at least 3 vertices"));
        }
        let vertices = (0..count).map(|vertex| parse_point(self.call, position + 1 + 2 * vertex));
        self.area = Some(Area::Polygon(vertices.collect::<Result<_, _>>()?));
        Ok(1 + 2 * count)
    }

    fn finish(self) -> Result<Query, CommandError> {
        let (is_search, Self { call, center, area, count, query, .. }) = (self.is_search(), self);
        if query.destination.is_some() && !query.details.is_empty() {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            let complaint = format!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options");
            return Err(CommandError::new(complaint));
        }
        let lacks = |choices: &str| {
            Err(CommandError::quoting(&format!("ERR exactly one of {choices} can be specified for "), call.args[0], ""))
        };
        let shape = match (center.map(Center::point), area) {
            (_, Some(Area::Polygon(vertices))) => Some(Shape::polygon(vertices)),
            (None, _) if is_search => return lacks("FROMMEMBER or FROMLONLAT"),
            (_, None) if is_search => return lacks("BYRADIUS, BYBOX and BYPOLYGON"),
            (Some(Some(center)), Some(Area::Circle { radius })) => {
                Some(Shape::circle(center, radius, query.unit_meters))
            }
            (Some(Some(center)), Some(Area::Box { width, height })) => {
                Some(Shape::rectangle(center, width, height, query.unit_meters))
            }
            _ => None,
        };
        if query.takes_any && count.is_none() {
            return Err(CommandError::Fixed("ERR the ANY argument requires COUNT argument"));
        }
        // A count is of the nearest, unless any will do.
        let order = query.order.or((count.is_some() && !query.takes_any).then_some(Direction::Ascending));
        Ok(Query { shape, order, most: count.unwrap_or(usize::MAX), ..query })
    }
}

impl Center {
    fn point(self) -> Option<Point> {
        match self {
            Self::Point(point) => Some(point),
            Self::Member(point) => point,
        }
    }
}
