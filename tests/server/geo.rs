//! What the differential test cannot show.
