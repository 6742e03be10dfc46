"""patsy and formulaic behind one interface, with their fitted state as plain data."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from lgnb_sm._numeric import Array
from lgnb_sm._typing import DesignSpec, Saved
from lgnb_sm.inputs.columns import examples
from lgnb_sm.inputs.formulas import periods


class FormulaTerm(NamedTuple):
    """A term of a formula: its columns, the code of its factors, and whether all are factors."""

    name: str
    columns: list[int]
    codes: list[str]
    categorical: bool


class Code(NamedTuple):
    """A right-hand side, what is run in place of some of its factors, and the caller's names."""

    text: str
    rewritten: Mapping[str, str]
    namespace: dict[str, object]


def _environment(code: Code) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([code.namespace, {"_coding": periods.Coding}])


def _context(code: Code, extras: dict[str, object]) -> dict[str, object]:
    return code.namespace | extras | {"_coding": periods.for_formulaic}


class _Factor(patsy.EvalFactor):
    """A factor that keeps its name while other code is run for it."""

    def __init__(self, code: str, rewritten: Mapping[str, str]) -> None:
        super().__init__(code)
        self._runs = patsy.EvalFactor(rewritten.get(code, code))

    def memorize_passes_needed(
        self, state: dict[str, object], eval_env: patsy.EvalEnvironment
    ) -> int:
        return self._runs.memorize_passes_needed(state, eval_env)


class Patsy:
    """The default engine."""

    name = "patsy"
    _KEEP_NAN = patsy.NAAction("raise", NA_types=[])  # "drop" would copy every column

    def builtins(self) -> dict[str, object]:
        """The names that the engine itself gives a formula."""
        return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

    def quoted(self, name: str) -> str:
        """A column's name as a formula must spell it, if it is no identifier."""
        return f"Q({name!r})"

    def factors(self, text: str) -> list[list[str]]:
        """The Python expressions in each term of a right-hand side."""
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        return [[factor.code for factor in term.factors] for term in terms]

    def build(
        self, code: Code, spec: DesignSpec, frame: pd.DataFrame, extras: dict[str, object]
    ) -> tuple[DesignSpec, Array]:
        """The design for ``frame``, and its description, which is learned if ``spec`` is None."""
        spec = self.learn(code, frame, extras) if spec is None else spec
        matrix = patsy.dmatrix(
            spec, dict(frame.items()) | extras if extras else frame, NA_action=self._KEEP_NAN
        )
        return matrix.design_info, np.asarray(matrix)

    def learn(self, code: Code, frame: pd.DataFrame, extras: dict[str, object]) -> DesignSpec:
        """The description alone."""
        terms = [
            patsy.Term([_Factor(factor, code.rewritten) for factor in term])
            for term in self.factors(code.text)
        ]
        if not terms:
            raise ValueError("it has no terms. For an intercept alone, write '~ 1'.")
        data, names = dict(frame.items()) | extras, _environment(code)
        return patsy.design_matrix_builders([terms], lambda: iter([data]), names, self._KEEP_NAN)[0]

    def subset(self, spec: DesignSpec, positions: list[int]) -> DesignSpec:
        """The description of some terms, coded as they are beside the others."""
        return spec.subset([spec.terms[j] for j in positions])

    def terms(self, spec: DesignSpec) -> list[FormulaTerm]:
        """The terms of a description, with their columns."""
        return [
            FormulaTerm(
                term.name(),
                list(range(span.start, span.stop)),
                [factor.code for factor in term.factors],
                all(spec.factor_infos[factor].type == "categorical" for factor in term.factors),
            )
            for term, span in spec.term_slices.items()
        ]

    def state(self, spec: DesignSpec) -> dict[str, Any]:
        """What a description has learned, as plain data: transforms, levels and contrasts."""
        factors = {
            factor.code: {
                "transforms": {key: vars(made) for key, made in info.state["transforms"].items()},
                "width": info.num_columns,
                "levels": info.categories,
            }
            for factor, info in spec.factor_infos.items()
        }

        def coding(part: patsy.SubtermInfo) -> dict[str, object]:
            contrasts = {
                factor.code: [contrast.matrix, list(contrast.column_suffixes)]
                for factor, contrast in part.contrast_matrices.items()
            }
            codes = [factor.code for factor in part.factors]
            return {"factors": codes, "contrasts": contrasts, "width": part.num_columns}

        terms = [
            {"factors": [factor.code for factor in term.factors], "parts": list(map(coding, parts))}
            for term, parts in spec.term_codings.items()
        ]
        return {"columns": spec.column_names, "factors": factors, "terms": terms}

    def levels(self, state: Saved) -> dict[str, Sequence[Hashable]]:
        """The levels of each factor, by its code; None or absent for a number."""
        return {code: saved["levels"] for code, saved in state["factors"].items()}

    def restore(self, source: Code, state: Saved) -> DesignSpec:
        """The description of a saved design. Its code is taken from the text alone."""
        factors = {
            code: _Factor(code, source.rewritten)
            for term in self.factors(source.text)
            for code in term
        }
        factor, infos = factors.__getitem__, {}
        for code, saved in state["factors"].items():
            memory: dict[str, Any] = {}
            factor(code).memorize_passes_needed(memory, _environment(source))
            for key, made in memory["transforms"].items():
                vars(made).update(saved["transforms"][key])
            kind = "numerical" if saved["levels"] is None else "categorical"
            infos[factor(code)] = patsy.FactorInfo(
                factor(code), kind, memory, saved["width"], saved["levels"]
            )

        def coding(part: Saved) -> patsy.SubtermInfo:
            contrasts = {
                factor(code): patsy.ContrastMatrix(*contrast)
                for code, contrast in part["contrasts"].items()
            }
            return patsy.SubtermInfo(list(map(factor, part["factors"])), contrasts, part["width"])

        codings = OrderedDict(
            (patsy.Term(map(factor, term["factors"])), list(map(coding, term["parts"])))
            for term in state["terms"]
        )
        return patsy.DesignInfo(state["columns"], infos, codings)


@functools.cache
def _materializer() -> Any:
    """Our subclass of formulaic's materializer. formulaic is imported on first use."""
    from formulaic.materializers import PandasMaterializer
    from interface_meta import override

    class Materializer(PandasMaterializer):
        """Runs rewritten factors, and refuses the unknown levels that formulaic only warns of."""

        rewritten: Mapping[str, str]
        encoders: Mapping[str, Any]

        @override
        def _evaluate(self, expr: str, metadata: object, spec: DesignSpec) -> Any:
            """formulaic's hook that computes one factor."""
            found = super()._evaluate(self.rewritten.get(expr, expr), metadata, spec)
            known = self.encoders.get(expr, (None, {}))[1].get("categories")
            if known is not None:
                values = pd.Series(getattr(found[0], "__wrapped__", found[0]))
                if len(unseen := values[~values.isin(pd.Series(list(known)))].unique()):
                    raise ValueError(f"the fit did not see the level(s) {examples(unseen)}.")
            return found

    return Materializer


class Formulaic:
    """The methods are those of ``Patsy``."""

    name = "formulaic"

    def builtins(self) -> dict[str, object]:
        from formulaic.transforms import TRANSFORMS

        return dict(TRANSFORMS)

    def _parse(self, text: str) -> Any:
        import formulaic

        return formulaic.Formula(text)

    def quoted(self, name: str) -> str:
        return f"`{name}`"

    def factors(self, text: str) -> list[list[str]]:
        return [self._codes_of(term) for term in self._parse(text)]

    def _codes_of(self, term: Any) -> list[str]:
        kinds = [(factor.eval_method.value, factor.expr) for factor in term.factors]
        return [f"`{code}`" if how == "lookup" else code for how, code in kinds if how != "literal"]

    def build(
        self, code: Code, spec: DesignSpec, frame: pd.DataFrame, extras: dict[str, object]
    ) -> tuple[DesignSpec, Array]:
        """The design and its description. A given ``spec`` must have nothing left to learn."""
        from formulaic import ModelSpec

        maker = _materializer()(frame, context=_context(code, extras))
        maker.rewritten, maker.encoders = code.rewritten, {} if spec is None else spec.encoder_state
        if spec is None:
            matrix = maker.get_model_matrix(ModelSpec(self._parse(code.text), na_action="ignore"))
            return matrix.model_spec, np.asarray(matrix, float)
        known = {key: dict(memory) for key, memory in spec.transform_state.items()}
        matrix = maker.get_model_matrix(spec.update(transform_state=dict(known)))
        for key, memory in matrix.model_spec.transform_state.items():
            if memory and key not in known:
                raise ValueError(f"the fit holds nothing of what {key} learned. Fit it again.")
        return matrix.model_spec, np.asarray(matrix, float)

    def learn(self, code: Code, frame: pd.DataFrame, extras: dict[str, object]) -> DesignSpec:
        """The description alone, from a sparse design that is then discarded."""
        from formulaic import ModelSpec

        maker = _materializer()(frame, context=_context(code, extras))
        maker.rewritten, maker.encoders = code.rewritten, {}
        wanted = ModelSpec(self._parse(code.text), na_action="ignore", output="sparse")
        return maker.get_model_matrix(wanted).model_spec.update(output="pandas")

    def subset(self, spec: DesignSpec, positions: list[int]) -> DesignSpec:
        return spec.subset([spec.terms[j] for j in positions])

    def terms(self, spec: DesignSpec) -> list[FormulaTerm]:
        """The terms of a description, with the intercept named as by patsy."""
        kinds = {code: kind.value for code, (kind, _) in spec.encoder_state.items()}
        return [
            FormulaTerm(
                "Intercept" if str(term) == "1" else str(term),
                list(columns),
                self._codes_of(term),
                all(kinds.get(factor.expr) != "numerical" for factor in term.factors),
            )
            for term, columns in spec.term_indices.items()
        ]

    def state(self, spec: DesignSpec) -> dict[str, Any]:
        """What a description has learned, as plain data: transforms and levels."""
        levels = {
            code: list(memory["categories"])
            for code, (_, memory) in spec.encoder_state.items()
            if "categories" in memory
        }
        return {"transforms": dict(spec.transform_state), "levels": levels}

    def levels(self, state: Saved) -> dict[str, Sequence[Hashable]]:
        """See ``Patsy.levels``."""
        return state["levels"]

    def restore(self, source: Code, state: Saved) -> DesignSpec:
        """The description of a saved design. It lacks contrasts until a design is built."""
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        encoders = {
            code: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for code, levels in state["levels"].items()
        }
        return ModelSpec(
            self._parse(source.text),
            na_action="ignore",
            transform_state={
                source.rewritten.get(key, key): memory
                for key, memory in state["transforms"].items()
            },
            encoder_state=encoders,
        )


Engine = Patsy | Formulaic
ENGINES: dict[str, Engine] = {"patsy": Patsy(), "formulaic": Formulaic()}


def current() -> Engine:
    """The engine that statsmodels is set to use; version 0.14 has only patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return ENGINES[getattr(options, "formula_engine", "patsy")]
