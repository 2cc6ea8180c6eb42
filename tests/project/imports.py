"""Which file of the source imports which. A name that is re-exported counts where it is defined."""

import ast
import re


def use_paths(tree, prefix=()):
    """Of `a::{b, c::d}`, the paths (a, b) and (a, c, d)."""
    head, brace, rest = tree.strip().partition("{")
    path = prefix + tuple(re.findall(r"\w+", head.partition(" as ")[0]))
    if not brace:
        return [path[:-1] if path[-1:] == ("self",) else path] if head else []
    depth, branches = 0, [""]
    for character in rest.rpartition("}")[0]:
        depth += (character == "{") - (character == "}")
        if character == "," and depth == 0:
            branches.append("")
        else:
            branches[-1] += character
    return [found for branch in branches for found in use_paths(branch, path)]


def rust_imports(source):
    """For each file of a crate, the files that it names. Tests may import what they like."""
    files = {
        tuple(part for part in file.relative_to(source).with_suffix("").parts if part not in ("mod", "lib")): file
        for file in source.rglob("*.rs")
        if file.stem != "tests"
    }

    def absolute(module, path):
        if path[0] == "crate":
            return path[1:]
        if path[0] == "super":
            return absolute(module[:-1], path[1:] if path[1:2] == ("super",) else ("self", *path[1:]))
        if path[0] == "self":
            return module + path[1:]
        return module + path if (*module, path[0]) in files else None

    named, passed_on = {}, {}
    for module, file in files.items():
        code = re.split(r"#\[cfg\(test\)\]\n(?:pub\(crate\) )?mod tests \{", file.read_text(encoding="utf-8"))[0]
        code = re.sub(r"//.*|pub\(in [\w:]+\)", "pub", code)
        statement = r"(pub(?:\(\w+\))? )?\buse ([^;<]+);"
        body = re.sub(statement + r"|\bmod \w+;", "", code)
        paths = [tuple(path.split("::")) for path in re.findall(r"(?<![\w:])\w+(?:::\w+)+", body)]
        for is_public, tree in re.findall(statement, code):
            for path in use_paths(tree):
                passed_on[module, path[-1]] = absolute(module, path)
                use = rf"\b{path[-1]}\b" if path[-1][0].isupper() else rf"(?<![.\w])(?<!fn ){path[-1]}\("
                paths += [path] * (not is_public or re.search(use, body) is not None)
        named[module] = [absolute(module, path) for path in paths]

    def owner(path):
        length = max(length for length in range(len(path) + 1) if path[:length] in files)
        origin = passed_on.get((path[:length], *path[length : length + 1]))
        return owner(origin + path[length + 1 :]) if origin else files[path[:length]]

    return {files[module]: {owner(path) for path in paths if path} for module, paths in named.items()}


def python_imports(package):
    """The same for a package. Imports for annotations and inside functions count too."""

    def file_of(path):
        return next((file for file in (path.with_suffix(".py"), path / "__init__.py") if file.exists()), None)

    def named(file):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for alias in node.names:
                    is_extension = (module / alias.name).with_suffix(".pyi").exists()
                    yield None if is_extension else file_of(module / alias.name) or file_of(module)

    return {file: set(named(file)) - {None} for file in package.rglob("*.py")}


def by_folder(imports):
    """The same among the entries of each folder, where a subfolder is one entry."""
    graph = {}
    for file, others in imports.items():
        for other in others - {file}:
            depth = next(k for k, pair in enumerate(zip(file.parts, other.parts, strict=False)) if pair[0] != pair[1])
            first, second = (type(file)(*each.parts[: depth + 1]) for each in (file, other))
            graph.setdefault(first, set()).add(second)
    return graph
