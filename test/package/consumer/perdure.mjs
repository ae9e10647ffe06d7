export * from 'perdure';
export * from 'perdure/formats';
export * from 'perdure/keyv';
export * from 'perdure/models';
export * from 'perdure/postgres';
export * from 'perdure/queue';
export * from 'perdure/shelf';
export * from 'perdure/tree';
