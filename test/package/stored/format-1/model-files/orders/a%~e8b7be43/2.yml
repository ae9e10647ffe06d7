total: "1180591620717411303424"
placed: "1970-01-01T00:00:00.005Z"
link: a:c
tags:
  - x
counts:
  x: 1
point:
  x: 1
box:
  - 1
extras:
  total:
    $type: BigInt
    value: "1180591620717411303424"
  placed:
    $type: Date
    value: "1970-01-01T00:00:00.005Z"
  link:
    $type: URL
    value: a:c
  tags:
    $type: Set
    value:
      - x
  counts:
    $type: Map
    value:
      - - x
        - 1
  point:
    $type: Point
    x: 1
  box:
    $type: Box
    value:
      - 1
