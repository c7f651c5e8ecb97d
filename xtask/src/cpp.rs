//! The C++ header takes its structs and constants from the C one, so there is nothing to generate.
//! This checks that it leaves no function out.

use crate::api::Api;
use crate::{Outputs, Result};

const HEADER: &str = include_str!("../../include/benchbus.hpp");

/// Whether C++ does the function's job in another way.
fn is_covered_otherwise(name: &str) -> bool {
    // `Device(address)`, `Error`, setters that wait, and the forms for LabVIEW.
    name.ends_with("_open") && !["bbus_open", "bbus_image_open"].contains(&name)
        || name == "bbus_wait_for_callbacks"
        || name.starts_with("bbus_last_")
        || name.starts_with("bbus_lv_")
}

pub fn generate(api: &Api) -> Result<Outputs> {
    let words: Vec<_> =
        HEADER.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
    let names = api.functions.iter().map(|function| function.name.as_str());
    let missing: Vec<_> =
        names.filter(|name| !words.contains(name) && !is_covered_otherwise(name)).collect();
    match missing.is_empty() {
        true => Ok(Vec::new()),
        false => Err(format!("include/benchbus.hpp lacks {}", missing.join(", ")).into()),
    }
}
