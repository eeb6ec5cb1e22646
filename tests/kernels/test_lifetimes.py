import ast
from pathlib import Path

import linkadapt


def records_taken_outside_loops(function):
    """Of the arrays of records that the function allocates, which it annotates as `Any`."""
    allocated = {
        node.target.id
        for node in ast.walk(function)
        if isinstance(node, ast.AnnAssign)
        and ast.unparse(node.annotation) == "Any"
        and "((" not in ast.unparse(node.value)  # With more axes, an index gives an array.
    }
    return [
        ast.unparse(node)
        for statement in function.body
        if not isinstance(statement, (ast.For, ast.While))
        for node in ast.walk(statement)
        if isinstance(node, ast.Subscript)
        and isinstance(node.ctx, ast.Load)
        and isinstance(node.slice, ast.Constant)
        and ast.unparse(node.value) in allocated
    ]


def test_no_kernel_keeps_a_record_of_an_array_that_numba_may_have_freed():
    bad = ast.parse("def f():\n rooms: Any = zeros()\n room = rooms[0]").body[0]
    assert records_taken_outside_loops(bad) == ["rooms[0]"]
    found = {
        f"{path.name}:{function.name}": taken
        for path in Path(linkadapt.__file__).parent.rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text()))
        if isinstance(function, ast.FunctionDef)
        and any(ast.unparse(name).endswith("kernel") for name in function.decorator_list)
        and (taken := records_taken_outside_loops(function))
    }
    assert not found
