"""patsy and formulaic behind one interface, with their fitted state as plain data."""

from __future__ import annotations

import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
import statsmodels.formula

from lgnb_sm._numeric import Array


class Term(NamedTuple):
    """A term of a formula: its columns, the code of its factors, and whether all are factors."""

    name: str
    columns: list[int]
    codes: list[str]
    categorical: bool


class Patsy:
    name = "patsy"
    _KEEP_NAN = patsy.NAAction(NA_types=[])

    def builtins(self) -> dict[str, Any]:
        return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

    def codes(self, text: str) -> list[str]:
        """The Python expressions in a right-hand side."""
        terms = patsy.ModelDesc.from_formula(text).rhs_termlist
        return [factor.code for term in terms for factor in term.factors]

    def learn(self, text: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> tuple[Any, Array]:
        matrix = patsy.dmatrix(text, frame, patsy.EvalEnvironment([namespace]), self._KEEP_NAN)
        return matrix.design_info, np.asarray(matrix)

    def matrix(self, spec: Any, frame: pd.DataFrame, namespace: dict[str, Any]) -> Array:
        return np.asarray(patsy.build_design_matrices([spec], frame, self._KEEP_NAN)[0])

    def terms(self, spec: Any) -> list[Term]:
        return [
            Term(
                term.name(),
                list(range(span.start, span.stop)),
                [factor.code for factor in term.factors],
                all(spec.factor_infos[factor].type == "categorical" for factor in term.factors),
            )
            for term, span in spec.term_slices.items()
        ]

    def state(self, spec: Any) -> dict[str, Any]:
        factors = {
            factor.code: {
                "eval_code": info.state["eval_code"],
                "transforms": {key: vars(made) for key, made in info.state["transforms"].items()},
                "width": info.num_columns,
                "levels": info.categories,
            }
            for factor, info in spec.factor_infos.items()
        }

        def coding(part: Any) -> dict[str, Any]:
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

    def restore(self, text: str, state: dict[str, Any], namespace: dict[str, Any]) -> Any:
        scope, factor = patsy.EvalEnvironment([namespace, self.builtins()]), patsy.EvalFactor

        def transform(key: str, fields: dict[str, Any]) -> Any:
            function = key.split("__", 1)[1].removesuffix("__")
            made = scope.namespace[function].__patsy_stateful_transform__()
            vars(made).update(fields)
            return made

        infos = {}
        for code, saved in state["factors"].items():
            transforms = {
                key: transform(key, fields) for key, fields in saved["transforms"].items()
            }
            memory = {"eval_env": scope, "eval_code": saved["eval_code"], "transforms": transforms}
            kind = "numerical" if saved["levels"] is None else "categorical"
            infos[factor(code)] = patsy.FactorInfo(
                factor(code), kind, memory, saved["width"], saved["levels"]
            )

        def coding(part: dict[str, Any]) -> Any:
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


class Formulaic:
    name = "formulaic"

    def builtins(self) -> dict[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return dict(TRANSFORMS)

    def _parse(self, text: str) -> Any:
        import formulaic

        return formulaic.Formula(text)

    def codes(self, text: str) -> list[str]:
        return [code for term in self._parse(text) for code in self._codes_of(term)]

    def _codes_of(self, term: Any) -> list[str]:
        kinds = [(factor.eval_method.value, factor.expr) for factor in term.factors]
        return [f"`{code}`" if how == "lookup" else code for how, code in kinds if how != "literal"]

    def learn(self, text: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> tuple[Any, Array]:
        matrix = self._parse(text).get_model_matrix(frame, context=namespace, na_action="ignore")
        return matrix.model_spec, np.asarray(matrix, float)

    def matrix(self, spec: Any, frame: pd.DataFrame, namespace: dict[str, Any]) -> Array:
        from formulaic.errors import DataMismatchWarning

        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return np.asarray(spec.get_model_matrix(frame, context=namespace), float)

    def terms(self, spec: Any) -> list[Term]:
        kinds = {code: kind.value for code, (kind, _) in spec.encoder_state.items()}
        return [
            Term(
                "Intercept" if str(term) == "1" else str(term),
                list(columns),
                self._codes_of(term),
                all(kinds.get(factor.expr) != "numerical" for factor in term.factors),
            )
            for term, columns in spec.term_indices.items()
        ]

    def state(self, spec: Any) -> dict[str, Any]:
        levels = {
            code: list(memory["categories"])
            for code, (_, memory) in spec.encoder_state.items()
            if "categories" in memory
        }
        return {"transforms": dict(spec.transform_state), "levels": levels}

    def restore(self, text: str, state: dict[str, Any], namespace: dict[str, Any]) -> Any:
        from formulaic import ModelSpec
        from formulaic.parser.types import Factor

        encoders = {
            code: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for code, levels in state["levels"].items()
        }
        return ModelSpec(
            self._parse(text),
            na_action="ignore",
            transform_state=state["transforms"],
            encoder_state=encoders,
        )


ENGINES: dict[str, Patsy | Formulaic] = {"patsy": Patsy(), "formulaic": Formulaic()}


def current() -> Patsy | Formulaic:
    """The engine that statsmodels is set to use; version 0.14 has only patsy."""
    options = getattr(statsmodels.formula, "options", None)
    return ENGINES[getattr(options, "formula_engine", "patsy")]
