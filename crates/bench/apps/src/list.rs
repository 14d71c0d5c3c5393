// The harness cannot depend on this workspace, so it includes this list too, with a `workloads!` of
// its own.
workloads! {
    syn, threaded: false, "syn parses Rust files, and prettyplease prints them after a rewrite";
    rhai, threaded: false, "rhai compiles and interprets a script over maps, arrays and strings";
    search, threaded: false, "elasticlunr builds a full-text index, which is then queried";
    json, threaded: false, "serde_json parses, prints and drops trees of about 100 MiB";
    regex, threaded: false, "regex compiles patterns and searches with them";
    html, threaded: false, "pulldown-cmark renders pages, and scraper parses and queries them";
    toml, threaded: false, "toml_edit parses, edits and prints manifests";
    rayon, threaded: true, "rayon splits, groups and sorts the lines of logs";
    tokio, threaded: true, "tokio tasks parse values and send them to one task that caches them";
    hyper, threaded: true, "hyper serves and requests JSON over loopback";
}
