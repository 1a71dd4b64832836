"""The quantities of an SBML model, and how each changes. Compartments, species and parameters are all quantities."""

import functools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from filters._sbml.calculus import time_derivative
from filters._sbml.document import Document
from filters._sbml.formulas import NAME, ZERO, Formula, Writer, number
from filters._sbml.mathml import Translator


class Model:
    """The caller has values of its own for the `given` names, so the file needs none for them."""

    def __init__(self, document: Document, given: Collection[str]) -> None:
        self.sbml = sbml = document.sbml.getModel()
        self.given, self.species = given, {species.getId(): species for species in sbml.getListOfSpecies()}
        self.reactions = list(sbml.getListOfReactions())
        references = [ref for reaction in self.reactions for _, ref in _participants(reaction) if _is_symbol(ref)]
        elements = [*self.species.values(), *sbml.getListOfParameters(), *sbml.getListOfCompartments(), *references]
        self.quantities = {element.getId(): element for element in elements}
        ids = _checked_ids([*elements, *self.reactions])
        self.local_ids = Counter(name for reaction in self.reactions for name in _local_parameters(reaction))
        self.writer = Writer([*ids, *self.local_ids], document.size)
        self.math = Translator(document, self.writer, self.symbol, self.rate)

        self.ids, self.named = set(ids), self.writer.named
        self.starts: dict[str, Formula] = {}  # of quantities that no assignment rule defines
        self.slopes: dict[str, Formula] = {}  # by rate rules and reactions
        self.homes: dict[str, str] = {}  # the compartment of each concentration that no assignment rule defines
        self.diluted: dict[str, str] = {}  # the same, for those that no rate rule defines either
        self.rates: dict[str, str] = {}  # the name of each rate of change that is used, by whose it is
        self.stoichiometries: list[Formula] = []  # with the conversion factors, which multiply them
        self._undefined_rates: list[str] = []
        self._read_rules()
        self._read_reactions()
        self.starts |= {name: ZERO for name in given if name in self.quantities and name not in self.named}

    def symbol(self, name: str) -> Formula:
        if name not in self.ids:
            raise ValueError(f"it uses {name!r}, which the model does not define.")
        return Formula(name)

    def rate(self, name: str) -> Formula:
        if name not in self.writer.taken:
            raise ValueError("rateOf takes an id alone.")
        if name not in self.rates:
            self.rates[name] = self.writer.fresh(f"{name}_rate")
            self._undefined_rates.append(name)
        return Formula(self.rates[name])

    def target(self, name: str) -> str:
        if name not in self.quantities:
            raise ValueError(f"it sets {name!r}, which is no species, compartment, parameter or stoichiometry.")
        return name

    def following(self, sources: Iterable[str]) -> set[str]:
        """These names, and all that change when one of them does."""
        users: dict[str, list[str]] = {}
        for name, text in (*((name, formula.text) for name, formula in self.named.items()), *self.diluted.items()):
            for used in NAME.findall(text):
                users.setdefault(used, []).append(name)
        return _reached(sources, lambda name: users.get(name, ()))

    def used_by(self, formulas: Iterable[Formula]) -> set[str]:
        """The names in them, and in the named expressions among those."""
        names = (name for formula in formulas for name in NAME.findall(formula.text))
        return _reached(names, lambda name: NAME.findall(self.named[name].text) if name in self.named else ())

    def behind_stoichiometries(self) -> set[str]:
        """The names in the stoichiometries, and in the rules and initial assignments from which those are computed."""
        formulas = {name: start for name, start in self.starts.items() if name not in self.drifting} | self.named
        names = (name for formula in self.stoichiometries for name in NAME.findall(formula.text))
        return _reached(names, lambda name: NAME.findall(formulas.get(name, ZERO).text)) - self.drifting

    @functools.cached_property
    def drifting(self) -> set[str]:
        """What changes between events."""
        return self.following([self.writer.time.text, *self.slopes, *self.rates.values()])

    def slope(self, name: str) -> Formula:
        """The right side for a component."""
        w, slope, home = self.writer, self.slopes.get(name, ZERO), self.diluted.get(name)
        if home in self.drifting:  # the amount stays, in a size that changes
            slope = w.join(slope, "-", w.join(w.join(Formula(name), "*", self.rate(home)), "/", Formula(home)))
        return slope

    def derivative(self, name: str) -> Formula:
        """Of a named expression."""
        with blaming(f"the rate of change of {name!r} is needed, but"):
            return time_derivative(self.named[name], self.writer, self.drifting, self.rate)

    def define_rates(self) -> None:
        while self._undefined_rates:
            name = self._undefined_rates.pop()
            if name in self.rates.values() and name not in self.named:
                raise ValueError("the rate of change of a rateOf is needed, which is not supported.")
            self.named[self.rates[name]] = self.derivative(name) if name in self.named else self.slope(name)

    def _read_rules(self) -> None:
        for rule in filter(has_math, self.sbml.getListOfRules()):
            if rule.isAlgebraic():
                raise ValueError(f"it has an algebraic rule, at line {rule.getLine()}, and those are not supported.")
            with blaming(f"the rule for {rule.getVariable()!r}:"):
                name = self.target(rule.getVariable())
                if name in self.named or name in self.slopes:
                    raise ValueError("there are two.")
                (self.slopes if rule.isRate() else self.named)[name] = self.math.formula(rule)
        for assignment in filter(has_math, self.sbml.getListOfInitialAssignments()):
            with blaming(f"the initial assignment to {assignment.getSymbol()!r}:"):
                name = self.target(assignment.getSymbol())
                if name in self.named or name in self.starts:
                    raise ValueError("a rule or another assignment gives it a value too.")
                self.starts[name] = self.math.formula(assignment)
        for name, element in self.quantities.items():
            if name in self.species and name not in self.named and self._is_concentration(element):
                self.homes[name] = element.getCompartment()
                if name not in self.slopes:
                    self.diluted[name] = self.homes[name]
            if name not in self.named and name not in self.starts and (value := self._stated_value(element)):
                self.starts[name] = value

    def _is_concentration(self, species: Any) -> bool:
        home = self.quantities.get(name := species.getCompartment())
        if home is None or home.getElementName() != "compartment":
            raise ValueError(f"the species {species.getId()!r} is in {name!r}, which is no compartment.")
        has_size = home.isSetSize() or name in self.starts or name in self.named or name in self.given
        is_point = home.getSpatialDimensionsAsDouble() == 0 and (home.getLevel() < 3 or not has_size)
        return not species.getHasOnlySubstanceUnits() and not is_point

    def _stated_value(self, element: Any) -> Formula | None:
        kind, name, sign = element.getElementName(), element.getId(), None
        if name in self.species and element.isSetInitialAmount():
            value, sign = element.getInitialAmount(), "/" if name in self.homes else None
        elif name in self.species:
            value = element.getInitialConcentration() if element.isSetInitialConcentration() else math.nan
            sign = None if name in self.homes else "*"
        elif kind == "compartment":
            value = element.getSize() if element.isSetSize() or element.getLevel() == 1 else math.nan
        elif kind == "speciesReference":
            value = element.getStoichiometry()
        else:
            value = element.getValue() if element.isSetValue() else math.nan
        if not math.isfinite(value):
            return None
        return (
            self.writer.join(number(value), sign, Formula(element.getCompartment()))
            if sign and value
            else number(value)
        )

    def _read_reactions(self) -> None:
        w, changes = self.writer, dict[str, Formula]()
        for reaction in self.reactions:
            with blaming(f"the reaction {reaction.getId()!r}:"):
                if reaction.isSetFast() and reaction.getFast():
                    raise ValueError("it is fast, and fast reactions are not supported.")
                if has_math(reaction.getKineticLaw()):
                    self.named[reaction.getId()] = self._kinetic_law(reaction)
                for sign, reference in _participants(reaction):
                    if self._reacts(name := reference.getSpecies()):
                        self.stoichiometries.append(stoichiometry := self._stoichiometry(reference))
                        flux = w.join(stoichiometry, "*", Formula(reaction.getId()))
                        changes[name] = w.join(changes.get(name, ZERO), sign, flux)
        for name, change in changes.items():
            if factor := self.species[name].getConversionFactor() or self.sbml.getConversionFactor():
                with blaming(f"the conversion factor of {name!r}:"):
                    self.stoichiometries.append(self.symbol(factor))
                    change = w.join(Formula(factor), "*", change)
            self.slopes[name] = w.join(change, "/", Formula(self.homes[name])) if name in self.homes else change

    def _reacts(self, name: str) -> bool:
        if name not in self.species:
            raise ValueError(f"{name!r} is no species of the model.")
        if self.species[name].getBoundaryCondition():
            return False
        if self.species[name].getConstant() or name in self.named or name in self.slopes:
            raise ValueError(f"it changes {name!r}, which is constant or has a rule. Make that a boundary species.")
        return True

    def _stoichiometry(self, reference: Any) -> Formula:
        if _is_symbol(reference):
            return Formula(reference.getId())
        if reference.isSetStoichiometryMath():
            return self.math.formula(reference.getStoichiometryMath())
        if math.isnan(reference.getStoichiometry()):
            raise ValueError(f"the stoichiometry of {reference.getSpecies()!r} has no value.")
        return self.writer.join(number(reference.getStoichiometry()), "/", number(reference.getDenominator()))

    def _kinetic_law(self, reaction: Any) -> Formula:
        """A local parameter keeps its id if nothing else has it, and otherwise gets the reaction's in front."""
        local = {}
        for name, element in _local_parameters(reaction).items():
            is_shared = name in self.ids or self.local_ids[name] > 1
            local[name] = Formula(self.writer.fresh(f"{reaction.getId()}_{name}") if is_shared else name)
            if element.isSetValue() and math.isfinite(element.getValue()):
                self.starts[local[name].text] = number(element.getValue())
            elif local[name].text in self.given:
                self.starts[local[name].text] = ZERO
        return self.math.formula(reaction.getKineticLaw(), local)


def has_math(element: Any) -> bool:
    """From level 3 version 2 on, an element may have none, and then has no effect."""
    return element is not None and (element.isSetFormula() if element.getLevel() == 1 else element.isSetMath())


@contextmanager
def blaming(part: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{part} {error}") from None


def _participants(reaction: Any) -> list[tuple[str, Any]]:
    return [*(("-", r) for r in reaction.getListOfReactants()), *(("+", p) for p in reaction.getListOfProducts())]


def _is_symbol(reference: Any) -> bool:
    return bool(reference.isSetId() and not reference.isSetStoichiometryMath() and reference.getLevel() > 2)


def _local_parameters(reaction: Any) -> dict[str, Any]:
    law = reaction.getKineticLaw()
    elements = [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]
    return dict(zip(_checked_ids(elements), elements, strict=True))


def _checked_ids(elements: list[Any]) -> list[str]:
    """They go into our text as they are."""
    ids = [element.getId() for element in elements]
    for name, count in Counter(ids).items():
        if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise ValueError(f"{name!r} is not a valid id.")
        if count > 1:
            raise ValueError(f"the id {name!r} is defined {count} times.")
    return ids


def _reached(names: Iterable[str], neighbours: Any) -> set[str]:
    found, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += neighbours(name)
    return found
