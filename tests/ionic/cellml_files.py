"""Small CellML files of any version, with their equations in Python's notation. d(x) is dx/dt."""

import ast

UNITS = {
    "ms": '<unit units="second" prefix="milli"/>',
    "mV": '<unit units="volt" prefix="milli"/>',
    "mM": '<unit units="mole"/><unit units="metre" exponent="-3"/>',
    "uM": '<unit units="mole" prefix="milli"/><unit units="metre" exponent="-3"/>',
    "pA": '<unit units="ampere" prefix="pico"/>',
    "nA": '<unit units="ampere" prefix="nano"/>',
}
_OPERATORS = {ast.Add: "plus", ast.Sub: "minus", ast.USub: "minus", ast.Mult: "times", ast.Div: "divide"}
_OPERATORS |= {ast.Eq: "eq", ast.Lt: "lt"}


def _mathml(node):
    def applied(operator, *operands):
        return f"<apply><{_OPERATORS.get(type(operator), operator)}/>{''.join(map(_mathml, operands))}</apply>"

    match node:
        case ast.Name(name):
            return f"<ci>{name}</ci>"
        case ast.Constant(value):
            return f'<cn cellml:units="dimensionless">{value}</cn>'
        case ast.Call(ast.Name("d"), [state]):
            return f"<apply><diff/><bvar><ci>t</ci></bvar>{_mathml(state)}</apply>"
        case ast.Call(ast.Name(function), arguments):
            return applied(function, *arguments)
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return applied(operator, left, right)
        case ast.UnaryOp(operator, operand):
            return applied(operator, operand)
        case ast.IfExp(test, then, otherwise):
            parts = f"<piece>{_mathml(then)}{_mathml(test)}</piece><otherwise>{_mathml(otherwise)}</otherwise>"
            return f"<piecewise>{parts}</piecewise>"


class Writer:
    def __init__(self, folder, version):
        self.folder = folder
        self.version = version

    def component(self, name, variables, *equations, extra=""):
        """The variables are like "V mV -80, t ms in": a name, units, and an initial value or `in`."""
        parts = [extra]
        for each in variables.split(","):
            variable, units, value = [*each.split(), ""][:3]
            interface = f'public_interface="{"in" if value == "in" else "out"}"'
            interface = 'interface="public"' if self.version == "2.0" else interface
            initial = f'initial_value="{value}"' if value not in ("", "in") else ""
            parts.append(f'<variable name="{variable}" units="{units}" {interface} {initial}/>')
        math = "".join(_mathml(ast.parse(equation, mode="eval").body) for equation in equations)
        parts += [f'<math xmlns="http://www.w3.org/1998/Math/MathML">{math}</math>'] * bool(math)
        return f'<component name="{name}">{"".join(parts)}</component>'

    def connection(self, first, second, *names):
        ends = f'component_1="{first}" component_2="{second}"'
        start = f"<connection {ends}>" if self.version == "2.0" else f"<connection><map_components {ends}/>"
        return start + "".join(f'<map_variables variable_1="{n}" variable_2="{n}"/>' for n in names) + "</connection>"

    def imported(self, href, name, kind="component"):
        return f'<import xlink:href="{href}"><{kind} name="{name}" {kind}_ref="{name}"/></import>'

    def file(self, name, *parts, units=UNITS):
        space = f"http://www.cellml.org/cellml/{self.version}#"
        head = f'<model name="m" xmlns="{space}" xmlns:cellml="{space}" xmlns:xlink="http://www.w3.org/1999/xlink">'
        definitions = [f'<units name="{key}">{rows}</units>' for key, rows in units.items()]
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("\n".join([head, *definitions, *parts, "</model>"]))
        return path
