"""Top-10 lists from bigrank, `implicit` and `irspack`. ranx scores them all."""

import json
import os
import sys
import time
from contextlib import redirect_stdout
from importlib import import_module

import numpy as np
import pandas as pd
from benchmarks.data import public_sets, real_folder
from benchmarks.measuring import environment, heading, python, row
from scipy import sparse
from threadpoolctl import threadpool_limits

TOP, TRIALS = 10, 30
VALUES = {"binary": np.ones_like, "log": np.log1p, "raw": np.asarray}


def _split(name):
    """The training and the test entries. Ids become positions, in the same order."""
    parts = public_sets().interactions(real_folder(), name)
    both = pd.concat(parts, ignore_index=True)
    for side in ("user", "item"):
        both[side] = pd.factorize(both[side], sort=True)[0]
    shape = both.user.max() + 1, both.item.max() + 1
    return both[: len(parts[0])], both[len(parts[0]) :], shape


def _matrix(entries, shape, values=1):
    values = np.broadcast_to(np.float32(values), len(entries))
    matrix = sparse.csr_matrix((values, (entries.user, entries.item)), shape)
    matrix.eliminate_zeros()
    return matrix


def _implicit(matrix, rank, **settings):
    from implicit.cpu.als import AlternatingLeastSquares

    model = AlternatingLeastSquares(rank, num_threads=1, random_state=0, **settings)
    model.fit(matrix, show_progress=False)
    return model.user_factors, model.item_factors


def _irspack(matrix, rank, **settings):
    from irspack import IALSRecommender

    with redirect_stdout(None):
        model = IALSRecommender(matrix, n_components=rank, n_threads=1, **settings).learn()
    return model.get_user_embedding(), model.get_item_embedding()


# Each peer, and the ranges that are searched on a logarithmic scale.
PEERS = {
    "implicit": (_implicit, {"regularization": (0.1, 1000), "alpha": (0.5, 100)}),
    "irspack": (_irspack, {"reg": (1e-4, 0.1), "alpha0": (3e-3, 1)}),
}


def _best(train, shape, users, factors=None):
    """Each user's best unseen items. One without factors or entries gets the most popular."""
    seen, found = _matrix(train, shape), []
    counts = seen.sum(axis=0).A1
    for part in np.array_split(users, 1 + len(users) // 512):
        # Of equal counts, the earlier item's is the larger.
        scores = np.tile(counts - np.arange(shape[1]) / shape[1], (len(part), 1))
        if factors is not None:
            known = seen[part].getnnz(axis=1) > 0
            scores[known] = factors[0][part[known]] @ factors[1].T
        scores[:, counts == 0] = scores[seen[part].nonzero()] = -np.inf
        best = np.argpartition(-scores, TOP)[:, :TOP]
        order = np.argsort(-np.take_along_axis(scores, best, 1))
        found.append(np.take_along_axis(best, order, 1))
    return np.concatenate(found)


def _peer_lists(who, train, shape, users, rank, values, scaled=False, **settings):
    """The lists, and the CPU seconds of the fit alone."""
    weights = VALUES[values](train.value.to_numpy())
    matrix = _matrix(train, shape, weights / weights.mean() if scaled else weights)
    import_module(who)
    with threadpool_limits(1):
        started = time.process_time()
        factors = PEERS[who][0](matrix, rank, **settings)
        seconds = time.process_time() - started
        return _best(train, shape, users, factors), seconds


def _tuned(who, train, shape, rank):
    """The settings with the best NDCG on every tenth training entry, and the trials' seconds."""
    import optuna

    rest, held = public_sets().every_tenth(train)
    users, counts = np.unique(held.user, return_counts=True)
    wanted, gains = _matrix(held, shape), 1 / np.log2(np.arange(TOP) + 2)
    ideal, spent = gains.cumsum()[np.minimum(counts, TOP) - 1], []

    def ndcg(trial):
        ranges = PEERS[who][1].items()
        settings = {name: trial.suggest_float(name, *ends, log=True) for name, ends in ranges}
        values = trial.suggest_categorical("values", list(VALUES))
        best, seconds = _peer_lists(who, rest, shape, users, rank, values, True, **settings)
        spent.append(seconds)
        return np.mean(wanted[users[:, None], best].toarray() @ gains / ideal)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(ndcg, TRIALS)
    return {**study.best_params, "scaled": True}, sum(spent)


def _peer_runs(who, name, train, shape, users, rank, folder):
    """The settings, lists and CPU seconds of each of a peer's runs. They are kept in `folder`."""
    file = folder / f"lists-{name}-{who}-{rank}.json"
    if not file.exists():
        runs = {f"defaults, {kind} values": ({"values": kind}, 0) for kind in ("raw", "binary")}
        runs["tuned"] = _tuned(who, train, shape, rank)
        for label, (settings, search) in runs.items():
            best, seconds = _peer_lists(who, train, shape, users, rank, **settings)
            runs[label] = settings, best.tolist(), search + seconds
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(runs))
    return json.loads(file.read_text())


def _bigrank(train, test, rank, folder):
    """The lists for the test's users, what `evaluate` says, and the CPU seconds of `fit`."""

    def run(*arguments):
        return python("-P", "-m", "bigrank", *arguments, env=environment(), cwd=folder)["out"]

    train.to_csv(folder / "train.csv", index=False)
    test.to_csv(folder / "test.csv", index=False)
    np.savetxt(folder / "users.txt", np.unique(test.user), "%d")
    before = os.times()
    run("fit", "train.csv", "--implicit", "--rank", rank, "-o", "model", "--force")
    spent = os.times_result(np.subtract(os.times(), before))
    run("recommend", "model", "--rows", "users.txt", "--top", TOP, "-o", "top.csv", "--force")
    best = pd.read_csv(folder / "top.csv").groupby("row")["col"].agg(list)
    result = json.loads(run("evaluate", "model", "test.csv", "--top", TOP, "--json"))
    return list(best), result, spent.children_user + spent.children_system


def _scored(test, best):
    """ranx's NDCG and recall, for the lists of the test's users in ascending order."""
    import ranx

    wanted = {str(user): {str(i): 1 for i in items} for user, items in test.groupby("user").item}
    ranked = ({str(item): TOP - place for place, item in enumerate(items)} for items in best)
    run = ranx.Run(dict(zip(wanted, ranked, strict=True)))
    return list(ranx.evaluate(ranx.Qrels(wanted), run, [f"ndcg@{TOP}", f"recall@{TOP}"]).values())


def _agree(theirs, result, prefix=""):
    """Stop unless bigrank's own figures are ranx's."""
    ours = [result[prefix + key] for key in ("ndcg", "recall")]
    difference = np.abs(np.subtract(ours, theirs)).max()
    if not difference < 1e-9:
        sys.exit(f"`evaluate` gives {ours} as {prefix}ndcg and {prefix}recall, and ranx {theirs}")
    return f"`evaluate` differs from ranx by {difference:.0e}"


def lists(args):
    rank = args.ranks[0]
    heading("data", "lists", f"NDCG@{TOP}", f"recall@{TOP}", "CPU seconds", "notes")
    for name in args.data:
        train, test, shape = _split(name)
        users, results = np.unique(test.user), {}
        popular = _scored(test, _best(train, shape, users))
        for label, columns in (("bigrank", 3), ("bigrank, pairs only", 2)):
            best, result, seconds = _bigrank(train.iloc[:, :columns], test, rank, args.folder)
            results["most popular"] = popular, "", _agree(popular, result, "popular_")
            results[label] = (scores := _scored(test, best)), seconds, _agree(scores, result)
        for who in args.peers or PEERS:
            runs = _peer_runs(who, name, train, shape, users, rank, args.keep or args.folder)
            for label, (settings, best, seconds) in runs.items():
                chosen = ", ".join(f"{key} {settings.get(key, 0):.3g}" for key in PEERS[who][1])
                notes = f"{settings['values']} values, {chosen}" if label == "tuned" else ""
                results[f"{who}, {label}"] = _scored(test, best), seconds, notes
        for label, (scores, *rest) in results.items():
            row(name, label, *(f"{score:.4f}" for score in scores), *rest)
