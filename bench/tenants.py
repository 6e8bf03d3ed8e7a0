"""What tenants cost."""

from functools import partial

from servers import KEYS, RATE, Figures, Servers, Target, Tidecache
from tables import medians, row, table, verdict

NAMES = [f"t{n}" for n in range(9)]


def tenants(runs: int) -> None:
    """Each cluster has a million entries. Tenants' passwords are their names."""
    private = [{"name": name, "share": "4Mi"} for name in NAMES]
    shared = [tenant | {"keySpace": "all"} for tenant in private]
    passwords = {"passwords": ",".join(NAMES)}
    kinds: dict[str, tuple[list[dict[str, str]], dict[str, object]]] = {
        "No tenants": ([], {}),
        "Nine key spaces": (private, passwords | {"keys": KEYS // len(NAMES)}),
        "One key space, nine holders each": (shared, dict(passwords)),
    }

    def start(servers: Servers, capacity: str, kind: str) -> dict[str, Target]:
        listed, flags = kinds[kind]
        ours = Tidecache(servers, capacity, tenants=listed)
        for name in [tenant["name"] for tenant in listed] or [""]:
            alone = {"passwords": name} if name else {}
            ours.cohort("resp").load(operation="fill", pipeline=16, **(flags | alone))
        return {"cohort": ours.cohort("resp"), "coordinator": ours.coordinator("resp")}

    def measure(target: Target, kind: str, operation: str, pipeline: int) -> Figures:
        flags = {"operation": operation, "pipeline": pipeline, "duration": "1500ms"}
        return target.load(connections=54, **flags, **kinds[kind][1])

    table("Nine tenants, 100-byte values", "", *kinds)
    paths = [("cohort", 16), ("cohort", 1), ("coordinator", 16)]
    for capacity, cases in (
        ("1Gi", [(operation, *path) for path in paths for operation in ("get", "set")]),
        ("64Mi", [("mixed", *path) for path in paths]),
    ):
        with Servers() as servers:
            targets = {kind: start(servers, capacity, kind) for kind in kinds}
            for operation, path, pipeline in cases:
                loads = {
                    kind: partial(measure, targets[kind][path], kind, operation, pipeline)
                    for kind in kinds
                }
                plain, *others = (figures[RATE] for figures in medians(loads, runs).values())
                what = "GET and SET, evicting" if operation == "mixed" else operation.upper()
                cells = (f"{rate / 1000:,.0f}k, {verdict(rate / plain, 0.8)}" for rate in others)
                row(f"{what}, pipeline {pipeline}, {path}", f"{plain / 1000:,.0f}k", *cells)
