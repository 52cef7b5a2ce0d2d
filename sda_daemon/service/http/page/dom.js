// Builds elements. Strings only ever become text nodes, so an id or a reason cannot turn into markup.

export const byId = (id) => document.getElementById(id);

/** Makes an element from "tag.class.class", its properties and its children. Empty children are left out. */
export function el(kind, properties = {}, ...children) {
  const [tag, ...classes] = kind.split(".");
  const element = Object.assign(document.createElement(tag), properties);
  element.classList.add(...classes.filter(Boolean));
  element.append(...present(children));
  return element;
}

export const button = (kind, label, onclick) => el(`button.${kind}`, { type: "button", onclick }, label);

/** A button that changes something, and that a viewer therefore does not get. */
export const action = (kind, label, onclick) => button(`acts.${kind}`, label, onclick);

/** Gives an element new children. What has not changed stays, with its focus, selection and scrolling. */
export function fill(parent, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (node instanceof HTMLDetailsElement) node.open = old?.open;
    if (!old) parent.append(node);
    else if (!(node instanceof Element) || old.nodeName !== node.nodeName) {
      if (!old.isEqualNode(node)) old.replaceWith(node);
    } else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes)
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      old.onclick = node.onclick;
      fill(old, ...node.childNodes);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** Marks the one button of a group that has this value. */
export function press(group, value) {
  for (const choice of group.children) choice.setAttribute("aria-pressed", choice.value === value);
}

export function onChoice(group, chosen) {
  for (const choice of group.children) choice.onclick = () => chosen(choice.value);
}

/** A list, of which a long one shows its beginning, and the rest on request. */
export function rows(items, row, most = 100) {
  const rest = items.slice(most);
  const more =
    rest.length > 0 && el("details.grow", {}, el("summary", {}, `${rest.length} more`), el("ul", {}, rest.map(row)));
  return el("ul.rows", {}, items.slice(0, most).map(row), more && el("li", {}, more));
}

const present = (children) => children.flat(Infinity).filter(Boolean);
