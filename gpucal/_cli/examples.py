"""The example that ends each command's help. A test runs them in this order."""

EXAMPLES = {
    "demo": "--report demo.html",
    "doctor": "--json",
    "simulate": "sfgd --hits --board-spread 1 -o hits.parquet",
    "pairs": "hits.parquet --detector hits-detector.toml -o pairs.parquet",
    "inspect": "pairs.parquet --report coverage.html",
    "calibrate": "pairs.parquet --robust --errors -o offsets.json --report offsets.html",
    "validate": "pairs.parquet -c offsets.json --map hits-map.csv --levels crate,slot",
    "gain": "pairs.parquet -o gains.json --report gains.html",
    "apply": "hits.parquet -c offsets.json -o corrected.parquet",
    "compare": "hits-truth.csv offsets.json --threshold 0.5 --report changes.html",
    "export": "offsets.json -o offsets.root",
}
