"""This module restates a problem at random: in other units, in another order, and with other factors.

A problem is given by the arguments of `Problem`, in units in which everything has about the size one. A quantity q
of it becomes origin + unit · q. Each unit is also a parameter, such as `unit_x`, for a formula that integrates.
"""

import re

import numpy as np

import rfpinn

DECADES = {"coordinates": 9, "values": 20, "factors": 30}
"""A unit or a factor is drawn from this many powers of ten on either side of one."""
CHANGES = (*DECADES, "origins", "signs", "sides", "order")

SPACE_OPERATORS = {"grad": 1, "div": 1, "curl": 1, "dn": 1, "lap": 2}
"""These operators have these orders. Like a ball, they need one unit for all of space."""
NUMBER = r"-?\d+(?:\.\d+)?"


class Restatement:
    """A Restatement draws the listed changes for one problem, and holds the changed `problem`."""

    def __init__(self, keys, rng, changes=CHANGES):
        self.keys, self.rng, self.changes = keys, rng, changes
        self.ranges = keys["domain"] | keys.get("vary", {})
        self.space = [name for name in keys["domain"] if name not in ("t", "theta")]
        listed = [
            *keys["fields"],
            *keys.get("unknowns", ()),
            *keys.get("outputs", ()),
            *keys.get("tables", ()),
        ]
        self.units = {name.split("(")[0]: self.draw("values") for name in listed}
        self.units |= {name: 1.0 if name == "theta" else self.draw("coordinates") for name in self.ranges}
        if re.search(rf"\b({'|'.join(SPACE_OPERATORS)})\(|ball|ellipse", str(keys)):
            self.units |= dict.fromkeys(self.space, self.units[self.space[0]])
        self.origins = dict.fromkeys(self.units, 0.0)
        if "origins" in changes:
            movable = [name for name in self.ranges if name not in ("r", "theta")]
            self.origins |= {
                name: self.units[name] * rng.uniform(-1, 1) * 10 ** rng.uniform(0, 3) for name in movable
            }
        self.problem = rfpinn.Problem(**self.arguments())

    def draw(self, change):
        decades = DECADES[change] if change in self.changes else 0
        return 10 ** self.rng.uniform(-decades, decades)

    def is_drawn(self, change):
        return change in self.changes and self.rng.random() < 0.5

    def shuffled(self, items):
        return [items[k] for k in self.rng.permutation(len(items))] if "order" in self.changes else items

    def convert(self, name, values):
        return (self.origins[name] + self.units[name] * np.asarray(values, dtype=float)).tolist()

    def arguments(self):
        keys = self.keys
        by_entry = {
            "domain": self.convert,
            "vary": self.convert,
            "observations": self.convert,
            "unknowns": lambda name, guess: self.convert(name.split("(")[0], guess),
            "define": lambda _, text: self.formula(text),
            "shapes": lambda _, shape: self.shape(shape),
            "tables": self.table,
        } | dict.fromkeys(
            ["outputs", "guess", "exact"], lambda name, text: f"unit_{name}*({self.formula(text)})"
        )
        changed = {
            key: {name: change(name, entry) for name, entry in keys[key].items()}
            for key, change in by_entry.items()
            if key in keys
        }
        for key in ("equations", "conditions"):
            changed[key] = self.shuffled([self.equation(text) for text in keys[key]])
        changed["fields"] = self.shuffled(keys["fields"])
        changed["parameters"] = {f"unit_{name}": unit for name, unit in self.units.items()}
        return keys | changed

    def equation(self, text):
        if text.startswith("periodic"):
            return text
        equation, *place = re.split(r" on (?![^()]*\))", text)
        factor = self.draw("factors") * (-1 if self.is_drawn("signs") else 1)
        sides = [f"{factor!r}*({self.formula(side)})" for side in re.split(r" = (?![^()]*\))", equation)]
        if self.is_drawn("sides"):
            sides.reverse()
        return " on ".join([" = ".join(sides), *map(self.formula, place)])

    def formula(self, text):
        """Return a formula of the new quantities that has the old value. No operator may follow `/` or precede `^`."""
        coordinate = "|".join(self.ranges)
        rules = {
            rf"\b({coordinate}) ([=<>]) ({NUMBER})": lambda name, sign, number: (
                f"{name} {sign} {self.convert(name, number)!r}"
            ),
            r"\bdelta\(([^)]*)\)": self.delta,
            rf"\bd({coordinate})\(": lambda name: f"unit_{name}*d{name}(",
            rf"\b({'|'.join(SPACE_OPERATORS)})\(": lambda name: (
                f"unit_{self.space[0]}^{SPACE_OPERATORS[name]}*{name}("
            ),
            rf"\b({'|'.join(self.units)})(?:_([a-z]+)|(\([a-z, ]+\)))?(?!\w)": self.quantity,
        }

        def replace(match):
            pattern = next(pattern for pattern in rules if re.fullmatch(pattern, match[0]))
            return rules[pattern](*re.fullmatch(pattern, match[0]).groups())

        return re.sub("|".join(rules), replace, text)

    def quantity(self, name, subscript, table_arguments):
        if subscript:
            return f"({name}_{subscript}*{'*'.join(f'unit_{axis}' for axis in subscript)}/unit_{name})"
        return f"(({name}{table_arguments or ''} - {self.origins[name]!r})/unit_{name})"

    def delta(self, arguments):
        positions = dict(argument.split(" - ") for argument in arguments.split(", "))
        moved = ", ".join(
            f"{name} - {self.convert(name, position)!r}" for name, position in positions.items()
        )
        return f"{'*'.join(f'unit_{name}' for name in positions)}*delta({moved})"

    def table(self, name, table):
        columns = map(self.convert, [*table["columns"][:-1], name], np.transpose(table["rows"]))
        return table | {"rows": np.transpose(list(columns)).tolist()}

    def shape(self, shape):
        def point(coordinates):
            return list(map(self.convert, self.space, coordinates))

        ((kind, entry),) = shape.items()
        if kind == "formula":
            return {kind: self.formula(entry)}
        if kind == "polygon":
            return {kind: list(map(point, entry))}
        if kind == "box":
            return {kind: {name: self.convert(name, ends) for name, ends in entry.items()}}
        unit = self.units[self.space[0]]
        return {
            kind: {
                key: point(value) if key == "center" else (unit * np.array(value)).tolist()
                for key, value in entry.items()
            }
        }
