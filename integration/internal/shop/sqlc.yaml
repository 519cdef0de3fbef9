version: "2"
sql:
  - engine: postgresql
    schema: schema.sql
    queries: query.sql
    gen:
      go:
        package: shop
        out: .
        sql_package: pgx/v5
  - engine: postgresql
    schema: schema.sql
    queries: prepared/query.sql
    gen:
      go:
        package: prepared
        out: prepared
        emit_prepared_queries: true
