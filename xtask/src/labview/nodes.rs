//! The page that gives each Call Library Function node's settings.

use super::{NOTICE, PREFIX, Plan, count_of, number};
use crate::Result;
use crate::api::{Api, Function};

const INTRODUCTION: &str = "\
[The guide](../../docs/labview.md) explains these settings. Every node has the calling convention
**C**, runs **in any thread**, and returns a **Numeric, I32** status. Where a description says that
a pointer may be null, wire it all the same.
";

/// The callbacks of a node that owns handles, and of one that waits.
const OWNER: &str =
    "Reserve `bbus_lv_reserve`, Unreserve `bbus_lv_unreserve`, Abort `bbus_lv_abort`";
const WAITER: &str = "Reserve `bbus_lv_reserve`, Abort `bbus_lv_abort`";

/// Keeps a description from being read as Markdown.
fn prose(doc: &str) -> String {
    doc.replace('|', "\\|").replace(" * ", " \\* ").replace('<', "\\<")
}

/// The Type of a parameter, and the settings under it.
fn settings(api: &Api, function: &Function, at: usize) -> Result<(&'static str, String)> {
    let (name, kind) = (&function.parameters[at].name, &function.parameters[at].kind);
    let size = count_of(function, at).map(|count| &function.parameters[count].name);
    let size = size.map(|count| format!(", Minimum size `{count}`")).unwrap_or_default();
    Ok(match kind.name.as_str() {
        "void" => ("Instance Data Pointer", String::new()),
        "char" if function.name.starts_with(PREFIX) => {
            ("String", format!("C String Pointer{size}"))
        }
        "char" => ("String", format!("C String Pointer{size}; holds UTF-8")),
        _ if name == "refnum" => ("Adapt to Type", "Handles by Value; wire the user event".into()),
        item if api.find_struct(item).is_some() => {
            ("Adapt to Type", format!("Handles by Value; wire a [{item}](#{item})"))
        }
        item => match (number(api, item)?.1, kind.is_pointer) {
            (item, false) => ("Numeric", format!("{item}, Value")),
            (item, true) if size.is_empty() => ("Numeric", format!("{item}, Pointer to Value")),
            (item, true) => ("Array", format!("{item}, 1 dimension, Array Data Pointer{size}")),
        },
    })
}

fn node(api: &Api, plan: &Plan, function: &Function) -> Result<String> {
    let mut text = format!("\n### {}\n\n{}\n", function.name, prose(&function.doc));
    if let Some((_, original)) = plan.originals.iter().find(|(form, _)| *form == function.name) {
        text += &format!("\n> {}: {}\n", original.name, prose(&original.doc));
    }
    let has = |name: &str| function.parameters.iter().any(|parameter| parameter.name == name);
    if has("instance") {
        text += &format!("\nCallbacks: {}.\n", if has("timeout_ms") { WAITER } else { OWNER });
    }
    if !function.parameters.is_empty() {
        text += "\n| Parameter | Direction | Type | Settings |\n|---|---|---|---|\n";
    }
    for (at, parameter) in function.parameters.iter().enumerate() {
        let direction = match &parameter.kind {
            kind if kind.name == "void" => "",
            kind if kind.is_pointer && !kind.is_const => "out",
            _ => "in",
        };
        let (kind, settings) = settings(api, function, at)?;
        text += &format!("| `{}` | {direction} | {kind} | {settings} |\n", parameter.name);
    }
    Ok(text)
}

fn clusters(api: &Api, plan: &Plan) -> Result<String> {
    let mut text = "\n## Clusters\n\nThe cluster order must be that of the rows.\n".to_owned();
    for item in api.structs.iter().filter(|item| plan.takes(item) || item.name.starts_with(PREFIX))
    {
        text += &format!("\n### {}\n\n{}\n\n", item.name, prose(&item.doc));
        text += "| Element | Type | Meaning |\n|---|---|---|\n";
        for field in &item.fields {
            let kind = number(api, &field.kind.name)?.1;
            let kind =
                field.length.map_or(kind.into(), |count| format!("Cluster of {count} {kind}"));
            let meaning = match item.is_options() && field.name == "size" {
                true => format!("Must be {}.", api.layout(item)?.1),
                false => prose(&field.doc),
            };
            text += &format!("| `{}` | {kind} | {meaning} |\n", field.name);
        }
    }
    Ok(text)
}

pub fn page(api: &Api, plan: &Plan) -> Result<String> {
    let mut text = format!("<!-- {NOTICE} -->\n\n# Node settings\n\n{INTRODUCTION}");
    for section in plan.nodes.chunk_by(|one, next| one.0 == next.0) {
        text += &format!("\n## {}\n", section[0].0);
        for (_, function) in section {
            text += &node(api, plan, function)?;
        }
    }
    text += &clusters(api, plan)?;
    text += "\n## Constants\n\n| Name | Value | Meaning |\n|---|---|---|\n";
    for constant in api.constants.iter().filter(|constant| !constant.name.contains("_VERSION_")) {
        text +=
            &format!("| `{}` | {} | {} |\n", constant.name, constant.value, prose(&constant.doc));
    }
    text += "\n## Functions without a node\n\n| Function | Why |\n|---|---|\n";
    for (name, why) in &plan.left_out {
        text += &format!("| `{name}` | {why} |\n");
    }
    Ok(text)
}
